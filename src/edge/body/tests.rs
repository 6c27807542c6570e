//! Who gets room, and who gives way.

use super::pool::{Buffer, Kind, MemoryPool, Stage};
use crate::base::units::Millis;
use crate::tests::{for_seeds, pick};

const MIB: usize = 1 << 20;
const NOW: Millis = Millis::seconds(1000);

/// Each buffer holds its own ticket. Sizes are in MiB.
fn pool_of(kind: Kind, size: usize, buffers: &[(&str, usize, usize, Stage)]) -> MemoryPool<u64> {
    let mut pool = MemoryPool::new(kind, size * MIB);
    for (ticket, &(holder, bytes, most, stage)) in (0..).zip(buffers) {
        let (bytes, most) = (bytes * MIB, most * MIB);
        pool.insert(ticket, Buffer { holder: holder.into(), bytes, most, stage, active_at: NOW, contents: ticket });
    }
    pool
}

/// Whether it fits, and who gave way.
fn grow(pool: &mut MemoryPool<u64>, ticket: u64, bytes: usize, waited: u64, later: u64) -> (bool, Vec<u64>) {
    let mut evicted = Vec::new();
    let fits = pool.make_room(ticket, bytes * MIB, Millis::seconds(waited), NOW + Millis::seconds(later), &mut evicted);
    (fits, evicted)
}

#[test]
fn an_upload_that_is_moving_is_waited_for_and_one_that_is_not_gives_way() {
    let pool = || pool_of(Kind::Large, 56, &[("a", 39, 40, Stage::Arriving), ("b", 16, 40, Stage::Arriving)]);
    assert_eq!(grow(&mut pool(), 1, 18, 0, 0), (false, vec![]));
    assert_eq!(grow(&mut pool(), 1, 18, 0, 3), (true, vec![0]));
    assert_eq!(grow(&mut pool(), 1, 18, 10, 0), (true, vec![0]));
}

#[test]
fn the_one_who_holds_the_most_cannot_push_out_an_upload() {
    let mut pool = pool_of(Kind::Large, 56, &[("a", 15, 20, Stage::Arriving), ("b", 36, 48, Stage::Arriving)]);
    assert_eq!(grow(&mut pool, 1, 42, 60, 60), (false, vec![]));
}

#[test]
fn a_queue_holds_up_its_own_account_and_no_other() {
    let queued = [("a", 12, 12, Stage::Queued), ("a", 12, 12, Stage::Queued)];
    let with = |holder, bytes| pool_of(Kind::Large, 56, &[queued[0], queued[1], (holder, bytes, 48, Stage::Arriving)]);
    assert_eq!(grow(&mut with("a", 13), 2, 14, 60, 0), (false, vec![]));
    assert_eq!(grow(&mut with("b", 32), 2, 33, 0, 0), (true, vec![1]));
}

#[test]
fn at_the_webhook_the_oldest_gives_way() {
    let arriving = |holder| (holder, 1, 1, Stage::Arriving);
    let mut pool =
        pool_of(Kind::Webhook, 3, &[arriving("x"), arriving("y"), arriving("z"), ("new", 0, 1, Stage::Arriving)]);
    assert_eq!(grow(&mut pool, 3, 1, 0, 0), (true, vec![0]));
}

#[test]
fn bodies_that_keep_coming_all_finish_within_the_pool_and_none_is_lost() {
    for_seeds(200, |rng| {
        let (kind, size, largest) = pick(rng, &[(Kind::Large, 56, 48), (Kind::Admin, 12, 2)]);
        let holders: &[&str] = if kind == Kind::Large { &["a", "b", "c"] } else { &[""] };
        let bodies: Vec<_> =
            (0..12).map(|_| (pick(rng, holders), 0, rng.usize(1..=largest), Stage::Arriving)).collect();
        let mut pool = pool_of(kind, size, &bodies);
        for _ in 0..50_000 {
            let ticket = rng.u64(..12);
            let Some(&Buffer { bytes, most, .. }) = pool.get(ticket) else { continue };
            if bytes == most {
                pool.remove(ticket);
                continue;
            }
            let (fits, evicted) = grow(&mut pool, ticket, bytes / MIB + 1, 0, 0);
            pool.update(ticket, |buffer| buffer.bytes += if fits { MIB } else { 0 });
            assert!(evicted.is_empty() && pool.used() <= size * MIB);
        }
        assert!((0..12).all(|ticket| pool.get(ticket).is_none()), "some bodies wait for each other");
    });
}
