//! Rolling, fixed and bucket windows.

use super::*;
use crate::policy::limit::Window;
use crate::storage::table::Row;
use crate::window::cells::Cells;
use crate::window::counter::{Counter, Shape};
use fastrand::Rng;

fn policy(limit: &str, size: &str) -> String {
    format!(
        "version = 1\nlimits.main = {{ {limit} }}\nroutes.all.match = 'POST /*'\n\
         plans.free = {{ min_deposit = 0, limits.main = {size} }}"
    )
}

fn tokens(amount: u64) -> Demand {
    Demand { input: Tokens(amount), ..under(&["main"]) }
}

/// Random traffic with restarts. `used` is the plain rule: what is in use at a time, given all that was admitted.
/// A wait may be `slack` longer than that rule needs.
fn check_window(rng: &mut Rng, policy: &str, size: u64, period: u64, slack: u64, used: impl Fn(&[Use], u64) -> u64) {
    let (mut rig, mut admitted) = (Rig::new(policy), Vec::new());
    for _ in 0..250 {
        let gap = period / pick(rng, &[1, 10, 100, 100, 2000, 2000]);
        rig.pass(Millis(rng.u64(..=gap)));
        if rng.u8(..50) == 0 {
            rig.restart();
        }
        let amount = rng.u64(1..=size.div_ceil(3));
        if let Err(refusal) = rig.run(tokens(amount)) {
            let (wait, now) = (refusal.wait.unwrap(), rig.now.0);
            let earlier = now + wait.0 - 1 - slack;
            assert!(earlier < now || used(&admitted, earlier) + amount > size, "the wait is too long");
            if rng.bool() {
                continue;
            }
            rig.pass(wait - Millis(1));
            assert_eq!(rig.run(tokens(amount)).unwrap_err().wait, Some(Millis(1)));
            rig.pass(Millis(1));
            rig.run(tokens(amount)).expect("the wait was too short");
        }
        admitted.push((rig.now.0, amount));
        assert!(used(&admitted, rig.now.0) <= size, "admitted past the limit");
    }
}

type Use = (u64, u64);

fn sizes(rng: &mut Rng) -> (u64, u64) {
    (pick(rng, &[1, 2, 30, 1000, 1_000_000]), pick(rng, &[7, 1000, 60_000, 90_001, 86_400_000]))
}

#[test]
fn a_rolling_window_is_exact_and_its_wait_is_within_one_cell() {
    for_seeds(40, |rng| {
        let (size, period) = sizes(rng);
        let policy = policy(&format!("count = 'tokens', per = '{period}ms'"), &size.to_string());
        let used = |admitted: &[Use], now| admitted.iter().filter(|(at, _)| at + period > now).map(|own| own.1).sum();
        check_window(rng, &policy, size, period, period.div_ceil(599) - 1, used);
    });
}

#[test]
fn a_fixed_window_and_its_wait_are_exact() {
    for_seeds(40, |rng| {
        let (size, period) = sizes(rng);
        let policy = policy(&format!("count = 'tokens', per = '{period}ms', window = 'fixed'"), &size.to_string());
        check_window(rng, &policy, size, period, 0, |admitted, now| {
            admitted.iter().filter(|(at, _)| at / period == now / period).map(|own| own.1).sum()
        });
    });
}

#[test]
fn a_bucket_and_its_wait_are_exact() {
    for_seeds(40, |rng| {
        let (burst, period) = sizes(rng);
        let rate = rng.u64(burst.div_ceil(4)..=burst * 3);
        let limit = format!("count = 'tokens', per = '{period}ms', window = 'bucket'");
        let policy = policy(&limit, &format!("{{ max = {rate}, burst = {burst} }}"));
        // The worst stretch that ends now: what it took, less what it refilled.
        check_window(rng, &policy, burst, period, 0, |admitted, now| {
            let mut taken = 0;
            let debts = admitted.iter().rev().map(|(at, amount)| {
                taken += u128::from(amount * period);
                taken.saturating_sub(u128::from(now - at) * u128::from(rate))
            });
            debts.max().unwrap_or(0).div_ceil(period.into()) as u64
        });
    });
}

#[test]
fn a_bucket_never_returns_what_refilling_has_paid_off() {
    for_seeds(20, |rng| {
        let mut rig =
            Rig::new(&policy("count = 'tokens', per = '1s', window = 'bucket'", "{ max = 1000, burst = 1e6 }"));
        let mut taken: Vec<(LeaseId, u64, u64)> = Vec::new();
        for step in 0..200 {
            // The debt mostly rises, so that it has more low points than are kept.
            rig.pass(Millis(rng.u64(..100)));
            let amount = rng.u64(1..200);
            taken.push((rig.admit(tokens(amount)).unwrap(), rig.now.0, amount));
            if step % 5 == 0 {
                let index = rng.usize(..taken.len());
                rig.settle(taken[index].0, Outcome::Left);
                taken[index].2 = 0;
            }
            let add = |(debt, last): (u64, u64), (_, at, amount): &(_, u64, u64)| {
                (debt.saturating_sub(at - last) + amount, *at)
            };
            let (exact, used) = (taken.iter().fold((0, 0), add).0, rig.used("main").as_u64().unwrap());
            assert!(used >= exact && used <= exact + exact / 20 + 200, "{used} against {exact}");
        }
        assert!(rig.store.ring.borrow().values().all(|(_, entry)| entry.len() < 2000));
    });
}

#[test]
fn a_rolling_window_keeps_at_most_600_cells() {
    let mut cells = Cells::new(Window::Rolling(Millis::MINUTE));
    for now in (0..200_000).map(|step| START + Millis(step)) {
        cells.advance(now);
        cells.take(now, 1);
        cells.patch();
        assert!(cells.count() <= 600);
    }
    assert!((60_000..=60_101).contains(&cells.used()));
}

#[test]
fn two_a_minute_used_at_0_and_20_waits_30_seconds_at_30() {
    let mut rig = Rig::new(&policy("count = 'requests', per = '1m'", "2"));
    for gap in [20, 10] {
        rig.run(tokens(0)).unwrap();
        rig.pass(seconds(gap));
    }
    let admit = rig.request(tokens(0));
    let Answer { reply, quota_status, .. } = rig.answer(Command::Admit(admit.into()));
    let (refusal, gauge) = (refusal(reply), quota_status.unwrap().gauges.remove(0));
    assert_eq!(refusal.message, "Your main limit of 2 requests per 1m has no room for this request.");
    assert_eq!((refusal.wait, gauge.next, gauge.reset), (Some(seconds(30)), seconds(30), seconds(50)));
}

#[test]
fn ten_at_0_59_keep_out_ten_at_1_01_unless_the_window_is_fixed() {
    for (window, second_ten) in [("rolling", 0), ("fixed", 10)] {
        let mut rig = Rig::new(&policy(&format!("count = 'requests', per = '1m', window = '{window}'"), "10"));
        let admitted = [59, 2].map(|gap| {
            rig.pass(seconds(gap));
            (0..10).filter(|_| rig.run(tokens(0)).is_ok()).count()
        });
        assert_eq!(admitted, [10, second_ten]);
    }
}

#[test]
fn months_and_weeks_follow_the_calendar() {
    // From Tuesday 1 January 2030.
    for (per, days) in [("month", [31, 28, 31]), ("1w", [6, 7, 7])] {
        let mut rig = Rig::new(&policy(&format!("count = 'requests', per = '{per}', window = 'fixed'"), "1"));
        for days in days {
            rig.run(tokens(0)).unwrap();
            assert_eq!(rig.run(tokens(0)).unwrap_err().wait, Some(Millis::DAY.times(days)));
            rig.pass(Millis::DAY.times(days));
        }
    }
}

#[test]
fn a_keys_daily_budget_is_whole_after_two_idle_days() {
    for window in ["rolling", "fixed", "bucket"] {
        let mut rig = Rig::new(&policy(&format!("count = 'usd', per = '1d', by = 'key', window = '{window}'"), "1"));
        rig.credit("funds", "grant", 10.0);
        let dollar = Demand { price: Price { request: Some(Micros(1_000_000)), ..Price::default() }, ..tokens(0) };
        rig.run(dollar.clone()).unwrap();
        assert!(rig.run(dollar.clone()).unwrap_err().message.starts_with("This key's main limit of $1.00 per 1d"));
        rig.pass(Millis::DAY.times(2));
        rig.restart();
        rig.run(dollar).unwrap();
    }
}

#[test]
fn a_count_carries_over_any_change_of_window() {
    let shapes = ["per = '1m'", "per = '1h'", "per = '1h', window = 'fixed'", "per = '1m', window = 'bucket'"];
    let shapes = [&shapes[..], &["per = '1h', window = 'bucket'"]].concat();
    for (from, to) in shapes.iter().flat_map(|from| shapes.iter().map(move |to| (from, to))) {
        let mut rig = Rig::new(&policy(&format!("count = 'tokens', {from}"), "10"));
        rig.run(tokens(7)).unwrap();
        rig.deploy(&policy(&format!("count = 'tokens', {to}"), "9"));
        assert_eq!(rig.used("main"), 7, "{from} to {to}");
        rig.pass(Millis(1));
        rig.restart();
        let wait = rig.run(tokens(9)).unwrap_err().wait.unwrap();
        assert_eq!(wait > Millis::MINUTE, to.contains("1h"), "{from} to {to}");
        rig.pass(wait);
        rig.run(tokens(9)).unwrap();
    }
}

#[test]
fn a_count_carried_into_a_longer_window_is_stored_at_once() {
    let mut rig = Rig::new(&policy("count = 'tokens', per = '1m'", "10"));
    rig.run(tokens(1)).unwrap();
    rig.deploy(&policy("count = 'tokens', per = '1h'", "10"));
    assert_eq!(rig.used("main"), 1);
    rig.pass(seconds(120));
    rig.restart();
    assert_eq!(rig.used("main"), 1);
}

#[test]
fn a_count_that_changes_window_twice_between_writes_is_stored_once() {
    let [rolling, bucket] = [Window::Rolling, Window::Bucket].map(|kind| Shape::new(kind(Millis::HOUR), 10));
    let mut counter = Counter::Unused;
    counter.follow(rolling, START);
    counter.take(START, 7);
    let mut stored = counter.patch();
    assert!([bucket, rolling].into_iter().all(|shape| counter.follow(shape, START + seconds(30))));
    stored.merge(counter.patch());
    assert_eq!(stored.used(), 7);
}

#[test]
fn a_refusal_names_the_model_only_if_the_limit_counts_by_it() {
    for (by, model, named) in [("model", "small", " for small"), ("model", "", ""), ("account", "small", "")] {
        let mut rig = Rig::new(&policy(&format!("count = 'requests', per = '1m', by = '{by}'"), "2"));
        let last = (0..3).map(|_| rig.run(Demand { model: model.into(), ..tokens(0) })).last().unwrap();
        let message = format!("Your main limit of 2 requests per 1m{named} has no room for this request.");
        assert_eq!(last.unwrap_err().message, message);
    }
}

#[test]
fn an_output_that_was_not_named_shrinks_to_what_could_ever_fit() {
    let price = Price { output: Some(Micros(2_000_000)), ..Price::default() };
    let guess = Demand { output: Tokens(1024), output_is_guess: true, price, ..tokens(100) };
    for (limit, size, held) in [("tokens", "500", 0.0008), ("usd", "0.0005", 0.0005), ("requests", "1", 0.002048)] {
        let mut rig = Rig::new(&policy(&format!("count = '{limit}', per = '1m'"), size));
        rig.credit("funds", "grant", 1.0);
        let named = rig.admit(Demand { output_is_guess: false, ..guess.clone() });
        match named {
            Ok(lease) => rig.settle(lease, Outcome::Left),
            Err(ref refusal) => assert!(refusal.message.contains("100 tokens of input, and up to 1024 of output")),
        }
        assert_eq!(named.is_ok(), limit == "requests");
        rig.admit(guess.clone()).unwrap();
        assert_eq!(rig.report("/held"), held);
    }
}

#[test]
fn max_single_request_is_inclusive() {
    let mut rig = Rig::new(&policy("count = 'tokens', per = '1m'", "5000, max_single_request = 300"));
    assert_eq!(rig.run(tokens(301)).unwrap_err().limit.unwrap(), "max_single_request");
    rig.run(tokens(300)).unwrap();
    rig.admit(Demand { output: Tokens(1024), output_is_guess: true, ..tokens(100) }).unwrap();
    assert_eq!(rig.used("main"), 600);
}

/// The settle of a request that is not near_limit may come late, and the next request of a like size must still fit.
#[test]
fn a_request_is_near_its_limit_when_little_would_be_left() {
    let is_near_limit = |count: &str, used: u64, amount: u64| {
        let mut rig = Rig::new(&policy(&format!("count = '{count}', per = '1m'"), "900"));
        rig.run(tokens(used)).unwrap();
        let admit = rig.request(tokens(amount));
        matches!(rig.send(admit).1, Reply::Admitted(Grant { near_limit: true, .. }))
    };
    let cases = [("tokens", 0, 100), ("tokens", 0, 101), ("tokens", 449, 1), ("tokens", 450, 1), ("requests", 0, 900)];
    assert_eq!(
        cases.map(|(count, used, amount)| is_near_limit(count, used, amount)),
        [false, true, false, true, false]
    );
}

#[test]
fn a_key_has_its_own_count_beside_the_accounts() {
    let mut rig = Rig::new(&policy("count = 'tokens', per = '1m'", "10"));
    rig.add_key(1, json!({ "limits": { "main": 4 } }));
    let mut remaining = |caller, amount| {
        rig.caller = key(caller);
        let admit = rig.request(tokens(amount));
        let Answer { reply, quota_status, .. } = rig.answer(Command::Admit(admit.into()));
        let gauges: Vec<_> = quota_status.unwrap().gauges.iter().map(|gauge| (gauge.max, gauge.remaining)).collect();
        (reply.refusal().is_none(), gauges)
    };
    assert_eq!(remaining(1, 3), (true, vec![(4, 1)]));
    assert_eq!(remaining(1, 2), (false, vec![(4, 1)]));
    assert_eq!(remaining(0, 7), (true, vec![(10, 0)]));
    assert_eq!(remaining(1, 1), (false, vec![(10, 0)]));
}

#[test]
fn the_report_breaks_a_limit_down_by_model_or_key() {
    let meter = json!({ "limit": 10, "used": 3, "remaining": 7, "reset": 60 });
    for (by, part, name) in [("model", "models", "small".into()), ("key", "keys", key(0).id())] {
        let mut rig = Rig::new(&policy(&format!("count = 'tokens', per = '1m', by = '{by}'"), "10"));
        rig.run(Demand { model: "small".into(), ..tokens(3) }).unwrap();
        let whole = crate::base::json::with(meter.clone(), json!({ part: { name: meter } }));
        assert_eq!(data(rig.admin(Admin::Read))["usage"]["limits"]["main"], whole);
        assert_eq!(rig.report("/usage/limits/main"), if by == "key" { meter.clone() } else { whole });
    }
}

#[test]
fn shadow_mode_lets_through_what_it_would_refuse_and_counts_none_of_it() {
    let mut rig = Rig::new(&format!("mode = 'shadow'\n{}", policy("count = 'tokens', per = '1m'", "10")));
    rig.run(tokens(10)).unwrap();
    let admit = rig.request(tokens(1));
    let (lease, reply) = rig.send(admit);
    assert_eq!(reply.refusal().unwrap().code, Code::RateLimitExceeded);
    rig.settle(lease, Outcome::Done(Bill { usage: usage(1, 0), cost: Some(Micros(5)) }));
    assert_eq!((rig.used("main"), rig.report("/balance")), (json!(10), json!(0)));
    assert_eq!(data(rig.admin(Admin::Refusals))["data"][0]["shadow"], true);
}
