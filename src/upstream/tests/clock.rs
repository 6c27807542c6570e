//! A clock that leaps ahead and comes back.

use super::*;

const YEAR: Millis = Millis::seconds(365 * 86_400);

#[test]
fn a_window_keeps_what_it_counted_before_and_during_a_leap() {
    for (limit, restarts) in [("tpm", 0), ("tpm", 1), ("flow", 0), ("flow", 1)] {
        let mut rig = Rig::new(&format!("limits = {{ {limit} = 100 }}"));
        rig.run(sized("a", 60));
        rig.now = START + YEAR;
        rig.run(sized("a", 30));
        rig.now = START;
        (0..restarts).for_each(|_| rig.restart());
        assert_eq!(rig.used(limit), json!(90), "{limit}");
        assert!(matches!(rig.send(impatient(sized("b", 11))).1, UpstreamReply::NoCapacity { .. }));
        rig.run(sized("b", 10));
        rig.pass(Millis::MINUTE);
        rig.run(sized("b", 100));
    }
}

#[test]
fn a_slot_and_a_place_taken_during_a_leap_end_on_time() {
    let mut rig = Rig::new("slots = 1");
    rig.run(from("a"));
    rig.now = START + YEAR;
    rig.start(from("a"));
    rig.queue(from("b"));
    rig.now = START;
    assert_eq!(rig.load(), (1, 1));
    rig.pass(Millis::MINUTE);
    assert_eq!(rig.load(), (0, 0));
    rig.run(from("c"));
}
