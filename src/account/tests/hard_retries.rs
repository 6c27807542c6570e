//! Pausing a sender that repeats refused requests before their waits are over.

use super::*;

const POLICY: &str = "version = 1
hard_retries = { after = 2, within = '10s', pause = '30s' }
routes.all.match = 'POST /*'
limits.daily = { count = 'requests', per = '1d' }
plans.free = { min_deposit = 0, limits.daily = 1 }";

fn spent(top: &str) -> Rig {
    let mut rig = Rig::new(&[top, POLICY].join("\n"));
    rig.run(under(&["daily"])).unwrap();
    rig
}

/// The limit that refuses a sender's request, and its wait.
fn refused(rig: &mut Rig, sender: usize) -> Option<(String, Millis)> {
    let fingerprint = Some(Fingerprint { sender: sender.to_string(), request: "same".into() });
    let admit = Admit { fingerprint, ..rig.request(under(&["daily"])) };
    let Reply::Refused(refusal) = rig.send(admit).1 else { return None };
    refusal.limit.zip(refusal.wait)
}

fn is_paused(rig: &mut Rig, sender: usize) -> bool {
    refused(rig, sender).is_some_and(|(limit, _)| limit == "hard_retries")
}

/// Whether each of three tries, 200 ms apart, was met by a pause.
fn hammer(rig: &mut Rig, senders: std::ops::Range<usize>) -> [bool; 3] {
    [(); 3].map(|()| {
        rig.pass(Millis(200));
        senders.clone().filter(|sender| is_paused(rig, *sender)).count() == senders.len()
    })
}

#[test]
fn a_pause_holds_for_its_sender_alone_and_for_its_length_across_a_restart() {
    let mut rig = spent("");
    assert_eq!(hammer(&mut rig, 0..1), [false, false, true]);
    rig.pass(seconds(10));
    assert_eq!(hammer(&mut rig, 1..2), [false, false, true]);
    rig.restart();
    for left in [19_400, 19_200, 19_000, 18_800] {
        assert_eq!(refused(&mut rig, 0), Some(("hard_retries".into(), Millis(left))));
        rig.pass(Millis(200));
    }
    rig.pass(Millis(18_600));
    assert_eq!([0, 1, 2].map(|sender| is_paused(&mut rig, sender)), [false, true, false]);
}

#[test]
fn past_200_pauses_the_one_that_would_end_first_is_lifted() {
    let mut rig = spent("");
    for senders in [0..1, 1..200] {
        assert!(hammer(&mut rig, senders)[2]);
    }
    assert!(is_paused(&mut rig, 0));
    assert!(hammer(&mut rig, 200..201)[2]);
    assert_eq!([0, 1, 199].map(|sender| is_paused(&mut rig, sender)), [false, true, true]);
}

#[test]
fn shadow_mode_pauses_nobody() {
    assert_eq!(hammer(&mut spent("mode = 'shadow'"), 0..1), [false; 3]);
}
