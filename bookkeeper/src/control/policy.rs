//! Who may do what. A rule for the user beats any for its groups, and among equals the strictest
//! wins. An unproven id admits nobody, but the rules for the overflow id still restrict it.

use kv_control::{Greeting, Refusal, Role, Ticket};
use nix::unistd::geteuid;
use siphasher::sip128::SipHasher24;

use super::peer::{Peer, UNPROVEN};
use crate::options::{AccessOptions, ProtectionPolicy};
use crate::user_namespace::{GROUPS, USERS};

pub struct Policy {
    access: AccessOptions,
    own_uid: u32,
    overflow_uid: Option<u32>,
    overflow_gid: Option<u32>,
    secret: [u8; 16],
}

impl Policy {
    /// Each pool signs with a key of its own, since a ticket hides the groups that bind elsewhere.
    pub fn new(pool: &str, access: AccessOptions, secret: [u8; 16]) -> Self {
        Self {
            access,
            own_uid: geteuid().as_raw(),
            overflow_uid: USERS.overflow,
            overflow_gid: GROUPS.overflow,
            secret: SipHasher24::new_with_key(&secret).hash(pool.as_bytes()).as_bytes(),
        }
    }

    pub fn is_operator(&self, user: u32) -> bool {
        user == 0 || user == self.own_uid
    }

    /// Whether the peer would be admitted without a ticket.
    pub fn knows(&self, peer: &Peer) -> bool {
        self.grant(peer.user, &peer.groups).is_some()
    }

    /// A ticket stands for an identity, not a right: the rules of today apply to it.
    pub fn admit(&self, peer: &Peer, greeting: &Greeting) -> Result<(Role, Ticket), Refusal> {
        let genuine = greeting.ticket.filter(|ticket| {
            let expected = self.ticket(ticket.uid, ticket.gid).signature;
            u128::from_le_bytes(expected) ^ u128::from_le_bytes(ticket.signature) == 0
        });
        let by_ticket = genuine.and_then(|ticket| self.grant(ticket.uid, &[ticket.gid]));
        let Some((mut role, ticket)) = by_ticket.or_else(|| self.grant(peer.user, &peer.groups))
        else {
            return Err(self.refusal(peer));
        };
        if self.access.protection == ProtectionPolicy::Require && !greeting.has_keys {
            role = role.min(Role::Guarded);
        }
        Ok((role.min(greeting.role), ticket))
    }

    /// Why a peer that we do not know is refused.
    pub fn refusal(&self, peer: &Peer) -> Refusal {
        let (kind, id) = if peer.user == UNPROVEN && self.role_of_user(peer.uid).is_some() {
            ("user", peer.uid)
        } else if let Some(gid) = self.overflow_gid
            && peer.groups.contains(&UNPROVEN)
            && self.role_of_group(gid).is_some()
        {
            ("group", gid)
        } else {
            return Refusal::Stranger(peer.uid);
        };
        Refusal::Failed(format!(
            "its user namespace shows every unmapped {kind} as {id}, and it cannot tell that this \
             client really has that {kind}; run the client in the same user and PID namespaces, or \
             admit it under another {kind} that is mapped there"
        ))
    }

    fn grant(&self, user: u32, groups: &[u32]) -> Option<(Role, Ticket)> {
        if let Some(role) = self.role_of_user(user) {
            return Some((role, self.ticket(user, *groups.first()?)));
        }
        let with_roles = groups.iter().filter_map(|&gid| Some((self.role_of_group(gid)?, gid)));
        let (mut role, mut gid) = with_roles.min_by_key(|&(role, _)| role)?;
        if groups.contains(&UNPROVEN)
            && let Some(stricter) = self.overflow_gid.and_then(|gid| self.role_of_group(gid))
            && stricter < role
        {
            // A ticket for the laxer group would lift the restriction.
            (role, gid) = (stricter, UNPROVEN);
        }
        if user == UNPROVEN
            && let Some(other) = self.overflow_uid.and_then(|uid| self.role_of_user(uid))
        {
            role = role.min(other);
        }
        Some((role, self.ticket(user, gid)))
    }

    fn role_of_user(&self, user: u32) -> Option<Role> {
        let AccessOptions { read_only_user, guarded_user, allow_user, .. } = &self.access;
        let listed = strictest_role(user, [read_only_user, guarded_user, allow_user]);
        if listed.is_none() && self.is_operator(user) {
            return Some(Role::Direct);
        }
        listed
    }

    fn role_of_group(&self, group: u32) -> Option<Role> {
        let AccessOptions { read_only_group, guarded_group, allow_group, .. } = &self.access;
        strictest_role(group, [read_only_group, guarded_group, allow_group])
    }

    fn ticket(&self, uid: u32, gid: u32) -> Ticket {
        let mut identity = [uid, gid].map(u32::to_le_bytes).concat();
        // libkv 0.1 signed the overflow id for unmapped users too, so those tickets must be void.
        if self.overflow_uid == Some(uid) || self.overflow_gid == Some(gid) {
            identity.extend(b"proven");
        }
        let signature = SipHasher24::new_with_key(&self.secret).hash(&identity).as_bytes();
        Ticket { uid, gid, signature }
    }
}

/// `lists` has the ids that are read-only, guarded and direct, in that order.
fn strictest_role(id: u32, lists: [&[u32]; 3]) -> Option<Role> {
    if id == UNPROVEN {
        return None;
    }
    let mut rules = [Role::ReadOnly, Role::Guarded, Role::Direct].into_iter().zip(lists);
    rules.find(|(_, listed)| listed.contains(&id)).map(|(role, _)| role)
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;
    use crate::options::Options;

    fn policy(flags: &str) -> Policy {
        let options =
            Options::parse_from(["kv-bookkeeper"].into_iter().chain(flags.split_whitespace()));
        let policy = Policy::new("pool", options.access, [1; 16]);
        Policy { own_uid: 500, overflow_uid: None, overflow_gid: None, ..policy }
    }

    /// That of a bookkeeper that runs as 65534 in a user namespace.
    fn contained(flags: &str) -> Policy {
        let overflow = Some(65534);
        Policy { own_uid: 65534, overflow_uid: overflow, overflow_gid: overflow, ..policy(flags) }
    }

    fn admit(
        policy: &Policy,
        uid: u32,
        groups: &[u32],
        ticket: Option<Ticket>,
    ) -> Option<(Role, Ticket)> {
        let peer = Peer { pid: 1, uid, user: uid, groups: groups.into() };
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

    #[test]
    fn an_unproven_id_restricts_but_never_admits_even_by_ticket() {
        for (flags, user, groups, role) in [
            ("--allow-user 65534,4294967295", UNPROVEN, &[1][..], None),
            ("--allow-group 65534,4294967295", 7003, &[UNPROVEN], None),
            ("--guarded-group 7", UNPROVEN, &[7], Some(Role::Guarded)),
            ("--allow-group 7 --guarded-user 65534", UNPROVEN, &[7], Some(Role::Guarded)),
            ("--allow-group 7 --read-only-group 65534", 7003, &[7, UNPROVEN], Some(Role::ReadOnly)),
        ] {
            let policy = contained(flags);
            let (granted, ticket) = admit(&policy, user, groups, None).unzip();
            assert_eq!(granted, role, "{flags}");
            let by_ticket = admit(&policy, 9, &[9], ticket).map(|(role, _)| role);
            assert!(by_ticket <= role, "{flags}");
        }
    }

    #[test]
    fn a_ticket_for_the_overflow_id_counts_only_if_that_was_proven() {
        let (careless, careful) = (policy("--allow-user 65534"), contained(""));
        let ticket_from = |policy| Some(admit(policy, 65534, &[1], None).unwrap().1);
        assert_eq!(admit(&careful, 9, &[9], ticket_from(&careless)), None);
        assert!(admit(&careful, 9, &[9], ticket_from(&careful)).is_some());
    }
}
