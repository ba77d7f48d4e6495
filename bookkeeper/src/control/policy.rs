//! Who may do what. A rule for the user beats any for its groups, and among equals the strictest
//! wins.

use kv_control::{Greeting, Refusal, Role, Ticket};
use nix::unistd::geteuid;
use siphasher::sip128::SipHasher24;

use super::peer::Peer;
use crate::options::{AccessOptions, ProtectionPolicy};

pub struct Policy {
    pub access: AccessOptions,
    own_uid: u32,
    secret: [u8; 16],
}

impl Policy {
    /// Each pool signs with a key of its own, since a ticket hides the groups that bind elsewhere.
    pub fn new(pool: &str, access: AccessOptions, secret: [u8; 16]) -> Self {
        let secret = SipHasher24::new_with_key(&secret).hash(pool.as_bytes()).as_bytes();
        Self { access, own_uid: geteuid().as_raw(), secret }
    }

    pub fn is_operator(&self, uid: u32) -> bool {
        uid == 0 || uid == self.own_uid
    }

    /// Whether the peer would be admitted without a ticket.
    pub fn knows(&self, peer: &Peer) -> bool {
        self.grant(peer.uid, &peer.groups).is_some()
    }

    /// A ticket stands for an identity, not a right: the rules of today apply to it.
    pub fn admit(&self, peer: &Peer, greeting: &Greeting) -> Result<(Role, Ticket), Refusal> {
        let genuine = greeting.ticket.filter(|ticket| {
            let expected = self.ticket(ticket.uid, ticket.gid).signature;
            u128::from_le_bytes(expected) ^ u128::from_le_bytes(ticket.signature) == 0
        });
        let by_ticket = genuine.and_then(|ticket| self.grant(ticket.uid, &[ticket.gid]));
        let (mut role, ticket) = by_ticket
            .or_else(|| self.grant(peer.uid, &peer.groups))
            .ok_or(Refusal::Stranger(peer.uid))?;
        if self.access.protection == ProtectionPolicy::Require && !greeting.has_keys {
            role = role.min(Role::Guarded);
        }
        Ok((role.min(greeting.role), ticket))
    }

    fn grant(&self, uid: u32, groups: &[u32]) -> Option<(Role, Ticket)> {
        let access = &self.access;
        let rules = [
            (Role::ReadOnly, &access.read_only_user, &access.read_only_group),
            (Role::Guarded, &access.guarded_user, &access.guarded_group),
            (Role::Direct, &access.allow_user, &access.allow_group),
        ];
        let by_user = rules.iter().find(|(_, users, _)| users.contains(&uid)).map(|rule| rule.0);
        let (role, gid) = match by_user.or(self.is_operator(uid).then_some(Role::Direct)) {
            Some(role) => (role, *groups.first()?),
            None => rules.iter().find_map(|&(role, _, listed)| {
                groups.iter().find(|gid| listed.contains(gid)).map(|&gid| (role, gid))
            })?,
        };
        Some((role, self.ticket(uid, gid)))
    }

    fn ticket(&self, uid: u32, gid: u32) -> Ticket {
        let identity = [uid, gid].map(u32::to_le_bytes);
        let signature =
            SipHasher24::new_with_key(&self.secret).hash(identity.as_flattened()).as_bytes();
        Ticket { uid, gid, signature }
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;
    use crate::options::Options;

    fn policy(flags: &str) -> Policy {
        let options =
            Options::parse_from(["kv-bookkeeper"].into_iter().chain(flags.split_whitespace()));
        Policy { own_uid: 500, ..Policy::new("pool", options.access, [1; 16]) }
    }

    fn admit(
        policy: &Policy,
        uid: u32,
        groups: &[u32],
        ticket: Option<Ticket>,
    ) -> Option<(Role, Ticket)> {
        let peer = Peer { pid: 1, uid, groups: groups.into() };
        policy.admit(&peer, &Greeting { ticket, ..Greeting::new("pool", Role::Direct, false) }).ok()
    }

    #[test]
    fn users_come_before_groups_and_strict_before_lax() {
        let policy = policy(
            "--allow-group 7010 --guarded-group 7011 --allow-user 7001 --read-only-user 7002",
        );
        for (uid, groups, role) in [
            (0, &[7011][..], Some(Role::Direct)),
            (500, &[1], Some(Role::Direct)),
            (7001, &[7011], Some(Role::Direct)),
            (7002, &[7010], Some(Role::ReadOnly)),
            (7003, &[1, 7010], Some(Role::Direct)),
            (7003, &[7010, 7011], Some(Role::Guarded)),
            (7003, &[1], None),
        ] {
            assert_eq!(
                admit(&policy, uid, groups, None).map(|(role, _)| role),
                role,
                "{uid} {groups:?}"
            );
        }
    }

    #[test]
    fn a_ticket_works_only_unaltered_and_only_while_the_rule_stands() {
        let guarded = policy("--guarded-group 7011");
        let (_, ticket) = admit(&guarded, 7003, &[1, 7011], None).unwrap();
        assert_eq!(admit(&guarded, 9, &[9], Some(ticket)), Some((Role::Guarded, ticket)));
        assert_eq!(admit(&guarded, 9, &[9], Some(Ticket { uid: 0, ..ticket })), None);
        assert_eq!(admit(&policy(""), 9, &[9], Some(ticket)), None);
        assert_eq!(
            admit(&Policy::new("other", guarded.access, [1; 16]), 9, &[9], Some(ticket)),
            None
        );
    }
}
