//! A number for each thread that no other living thread has. Locks in a heap tell threads apart by it.

use std::collections::BTreeSet;

use parking_lot::Mutex;

static TAKEN: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());

struct Number(u16);

impl Number {
    fn take() -> Self {
        let mut taken = TAKEN.lock();
        let free = (0..=u16::MAX).find(|&number| taken.insert(number));
        Self(free.expect("the pools have fewer threads than that"))
    }
}

impl Drop for Number {
    fn drop(&mut self) {
        TAKEN.lock().remove(&self.0);
    }
}

pub fn current() -> u16 {
    thread_local!(static NUMBER: Number = Number::take());
    NUMBER.with(|number| number.0)
}
