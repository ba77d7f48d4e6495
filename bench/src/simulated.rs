//! Eviction policies with no overhead at all, as references. Keys are numbered from zero.

use std::collections::{BTreeMap, VecDeque};

pub fn lru_miss_ratio(requests: &[u32], keys: usize, capacity: usize) -> f64 {
    let (mut last_use, mut by_time, mut misses) = (vec![0; keys], BTreeMap::new(), 0);
    for (time, &key) in (1_usize..).zip(requests) {
        if by_time.remove(&last_use[key as usize]).is_none() {
            misses += 1;
            if by_time.len() >= capacity {
                by_time.pop_first();
            }
        }
        last_use[key as usize] = time;
        by_time.insert(time, ());
    }
    misses as f64 / requests.len().max(1) as f64
}

#[derive(Clone, Copy)]
enum Place {
    Absent,
    /// With its number among all ghosts.
    Ghost(usize),
    /// With its count of reads.
    Cached(u8),
}

/// Yang et al., SOSP 2023. The small queue is a tenth, and an item needs two reads to leave it alive.
pub fn s3_fifo_miss_ratio(requests: &[u32], keys: usize, capacity: usize) -> f64 {
    let (mut places, mut small, mut main) =
        (vec![Place::Absent; keys], VecDeque::new(), VecDeque::new());
    let (mut ghosts, mut ghosts_made, mut misses) = (BTreeMap::new(), 0, 0);
    for key in requests.iter().map(|&key| key as usize) {
        let is_returning = match places[key] {
            Place::Cached(reads) => {
                places[key] = Place::Cached((reads + 1).min(3));
                continue;
            }
            Place::Ghost(number) => ghosts.remove(&number).is_some(),
            Place::Absent => false,
        };
        misses += 1;
        while small.len() + main.len() >= capacity.max(1) {
            let is_small = small.len() >= (capacity / 10).max(1);
            let Some(victim) = (if is_small { &mut small } else { &mut main }).pop_front() else {
                break;
            };
            places[victim] = match (places[victim], is_small) {
                (Place::Cached(2..), true) => Place::Cached(0),
                (Place::Cached(reads @ 1..), false) => Place::Cached(reads - 1),
                (_, true) => Place::Ghost(ghosts_made),
                (_, false) => Place::Absent,
            };
            match places[victim] {
                Place::Cached(_) => main.push_back(victim),
                Place::Ghost(number) => (_, ghosts_made) = (ghosts.insert(number, ()), number + 1),
                Place::Absent => {}
            }
            if ghosts.len() * 10 > capacity * 9 {
                ghosts.pop_first();
            }
        }
        places[key] = Place::Cached(0);
        (if is_returning { &mut main } else { &mut small }).push_back(key);
    }
    misses as f64 / requests.len().max(1) as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scan_costs_lru_its_hot_keys_but_not_s3_fifo() {
        let hot = || (0..3).flat_map(|_| 0..10);
        let requests: Vec<u32> = hot().chain(10..210).chain(hot()).collect();
        let misses = |ratio: f64| (ratio * requests.len() as f64).round();
        assert_eq!(misses(lru_miss_ratio(&requests, 210, 100)), 220.0);
        assert_eq!(misses(s3_fifo_miss_ratio(&requests, 210, 100)), 210.0);
    }
}
