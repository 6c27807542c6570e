//! Whose turn it is, and what a clever customer might try.

use super::*;
use std::collections::HashMap;

/// An account that always has `depth` requests under way.
#[derive(Clone)]
struct Client {
    acquire: Acquire,
    depth: usize,
    duration: Millis,
    uses: Amounts,
    /// The tick at which it begins.
    from: u64,
    /// It names a new model each time.
    invents_models: bool,
}

fn client(acquire: Acquire, duration: u64) -> Client {
    Client { uses: acquire.amounts, acquire, depth: 20, duration: Millis(duration), from: 0, invents_models: false }
}

/// Runs for `ticks` of 100 ms. Gives each client's number of jobs, from when the last of them began.
fn compete(capacity: &str, clients: &[Client], ticks: u64) -> Vec<f64> {
    let mut rig = Rig::new(capacity);
    let (mut owners, mut ends) = (HashMap::<LeaseId, usize>::new(), Vec::<(Millis, LeaseId)>::new());
    let mut jobs = vec![0.0; clients.len()];
    for tick in 0..ticks {
        for (_, lease) in ends.extract_if(.., |(end, _)| *end <= rig.now).collect::<Vec<_>>() {
            rig.settle(lease, UpstreamOutcome::Done(clients[owners.remove(&lease).unwrap()].uses));
        }
        let mut turns = Vec::new();
        for (index, client) in clients.iter().enumerate().filter(|(_, client)| tick >= client.from) {
            if owners.values().filter(|owner| **owner == index).count() < client.depth {
                let model =
                    if client.invents_models { format!("m{}", tick % 200) } else { client.acquire.model.clone() };
                let (lease, reply) = rig.send(of_model(&model, client.acquire.clone()));
                owners.insert(lease, index);
                match reply {
                    UpstreamReply::Granted(grant) => turns.push((lease, Ok(grant))),
                    UpstreamReply::Refused(refusal) => turns.push((lease, Err(refusal))),
                    _ => {}
                }
            }
        }
        for (lease, turn) in turns.into_iter().chain(rig.collect()) {
            if turn.is_err() {
                owners.remove(&lease);
                continue;
            }
            ends.push((rig.now + clients[owners[&lease]].duration, lease));
            jobs[owners[&lease]] += f64::from(clients.iter().all(|client| tick >= client.from));
        }
        if tick % 100 == 0 {
            ends.iter().for_each(|(_, lease)| _ = rig.ask(UpstreamCommand::Renew { lease: *lease }));
        }
        rig.pass(Millis(100));
    }
    jobs
}

#[track_caller]
fn assert_share(own: f64, other: f64, expected: f64) {
    assert!((own / (own + other) - expected).abs() < 0.04, "{own} against {other}");
}

#[test]
fn a_single_request_is_next_however_many_another_has_waiting() {
    for capacity in ["slots = 4", "slots = 4\nlimits = { tpm = 1_000_000 }"] {
        let mut rig = Rig::new(capacity);
        let mut running: Vec<_> = (0..4).map(|_| rig.start(sized("heavy", 4000))).collect();
        let waiting: Vec<_> = (0..60).map(|_| rig.queue(sized("heavy", 4000))).collect();
        for (round, oldest) in waiting.into_iter().take(10).enumerate() {
            rig.pass(Millis(300));
            let light = rig.queue(sized(&format!("light-{round}"), 4000));
            rig.settle(running.remove(0), UpstreamOutcome::Done(used(10, 10)));
            assert_eq!(rig.granted(), [light]);
            rig.settle(light, UpstreamOutcome::Done(used(10, 10)));
            assert_eq!(rig.granted(), [oldest]);
            running.push(oldest);
        }
    }
}

#[test]
fn weights_of_three_and_one_get_three_quarters_and_a_quarter() {
    for capacity in ["slots = 1", "slots = 2", "slots = 8", "limits = { tps = 160 }", "limits = { model_rps = 16 }"] {
        let clients = [client(Acquire { weight: 3, ..sized("a", 10) }, 2000), client(sized("b", 10), 2000)];
        let jobs = compete(capacity, &clients, 3000);
        assert_share(jobs[0], jobs[1], 0.75);
    }
}

#[test]
fn longer_jobs_buy_no_more_time_and_larger_ones_no_more_tokens() {
    let jobs = compete("slots = 4", &[client(from("a"), 5000), client(from("b"), 1000)], 2000);
    assert_share(jobs[0] * 5.0, jobs[1], 0.5);
    let jobs = compete("limits = { flow = 500 }", &[client(sized("a", 100), 100), client(sized("b", 20), 100)], 2000);
    assert_share(jobs[0] * 5.0, jobs[1], 0.5);
}

#[test]
fn sessions_count_while_they_are_still_running() {
    let clients = [client(from("brief"), 1000), Client { from: 50, ..client(from("sessions"), Millis::HOUR.0) }];
    let jobs = compete("slots = 8", &clients, 6000);
    assert!(jobs[1] <= 5.0 && jobs[0] >= 3.0 * 590.0, "{jobs:?}");
}

#[test]
fn idling_saves_nothing_up_and_use_that_kept_nobody_waiting_is_forgiven() {
    for capacity in ["slots = 4", "limits = { tps = 400 }"] {
        let clients = [client(sized("early", 10), 1000), Client { from: 2000, ..client(sized("late", 10), 1000) }];
        let jobs = compete(capacity, &clients, 3000);
        assert_share(jobs[0], jobs[1], 0.5);
    }
}

#[test]
fn coming_and_going_wins_no_more_than_staying() {
    let token_caller = Client { depth: 1, ..client(from("token_caller"), 3000) };
    let jobs = compete("slots = 1", &[token_caller, client(from("resident"), 500)], 2000);
    assert_share(jobs[0] * 6.0, jobs[1], 0.5);
}

#[test]
fn many_models_win_no_more_than_one() {
    let clients = [Client { invents_models: true, ..client(from("many"), 1000) }, client(from("one"), 1000)];
    let jobs = compete("slots = 2\nlimits = { model_rps = 1000 }", &clients, 2000);
    assert_share(jobs[0], jobs[1], 0.5);
}

#[test]
fn sticky_requests_win_no_more_than_others() {
    let clients =
        [client(Acquire { sticky: true, ..from("a") }, 1000), client(from("b"), 1000), client(from("c"), 1000)];
    let jobs = compete("slots = 3\nsecrets = [\"A\", \"B\"]", &clients, 2000);
    assert_share(jobs[0], jobs[1] + jobs[2], 1.0 / 3.0);
}

#[test]
fn waiting_for_a_full_model_saves_nothing_up_for_another() {
    // Its bigger turns raise the honest account's counter far faster than the full model raises the sly one's.
    let stuck = client(of_model("rare", sized("sly", 100)), 100);
    let [honest, flood] =
        ["honest", "sly"].map(|name| Client { invents_models: true, ..client(sized(name, 50), 1000) });
    let clients = [stuck, honest, Client { from: 2000, ..flood }];
    let jobs = compete("slots = 2\nlimits = { model_tps = 100 }", &clients, 2600);
    assert!(jobs[1] >= jobs[2] && jobs[2] > 30.0, "{jobs:?}");
}

#[test]
fn a_model_with_a_full_limit_is_shared_by_weight_while_another_runs_freely() {
    let rare = |account, weight| client(Acquire { weight, ..of_model("rare", sized(account, 100)) }, 100);
    let clients = [rare("a", 3), rare("b", 1), Client { invents_models: true, ..client(sized("c", 500), 100) }];
    let jobs = compete("limits = { model_tps = 2000 }", &clients, 3000);
    assert_share(jobs[0], jobs[1], 0.75);
}

#[test]
fn coming_and_going_sheds_no_debt_while_another_model_runs_freely() {
    let token_caller = Client { depth: 1, ..client(of_model("rare", sized("token_caller", 400)), 100) };
    let free = Client { invents_models: true, ..client(sized("c", 500), 100) };
    let clients = [token_caller, client(of_model("rare", sized("resident", 100)), 100), free];
    let jobs = compete("limits = { model_flow = 1600 }", &clients, 3000);
    assert_share(jobs[0] * 4.0, jobs[1], 0.5);
}

#[test]
fn requests_without_tokens_are_not_free_where_tokens_are_the_measure() {
    let clients = [client(from("none"), 1000), client(sized("some", 50), 1000)];
    let jobs = compete("slots = 2\nlimits = { tpm = 1_000_000 }", &clients, 2000);
    assert_share(jobs[0], jobs[1], 0.5);
}

#[test]
fn reserving_much_and_using_little_does_not_starve_others() {
    let hog = Client { uses: used(1, 0), ..client(sized("hog", 900), 9000) };
    let jobs = compete("limits = { tps = 1000 }", &[hog, client(sized("honest", 50), 100)], 6000);
    let all = 60.0 * 1000.0;
    assert!(jobs[1] * 50.0 > all * 0.4, "{jobs:?}");
}

#[test]
fn a_large_request_is_not_overtaken_on_its_limit_but_another_model_goes() {
    let mut rig = Rig::new("limits = { model_tps = 100 }");
    rig.run(of_model("m", sized("filler", 50)));
    let large = rig.queue(of_model("m", sized("large", 90)));
    let small = rig.queue(of_model("m", sized("small", 5)));
    rig.run(of_model("other", sized("small", 5)));
    rig.run(of_model("other", sized("large", 5)));
    rig.pass(Millis(9999));
    assert_eq!(rig.granted(), []);
    rig.pass(Millis(1));
    assert_eq!(rig.granted(), [large, small]);
}

#[test]
fn capacity_that_idled_for_a_request_is_charged_even_if_it_leaves() {
    let mut rig = Rig::new("limits = { tps = 1000 }");
    rig.run(sized("filler", 200));
    let huge = rig.queue(sized("sly", 1000));
    let behind: Vec<_> = (0..8).map(|_| rig.queue(sized("honest", 100))).collect();
    rig.queue(sized("sly", 1000));
    rig.pass(seconds(9));
    assert_eq!(rig.granted(), []);
    rig.settle(huge, UpstreamOutcome::Left);
    // 800 tokens stood idle for nine tenths of the period.
    assert_eq!(rig.granted(), behind);
}
