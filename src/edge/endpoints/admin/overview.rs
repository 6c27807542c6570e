//! Totals across all accounts.

use super::reports::time;
use crate::base::code::Code;
use crate::base::refusal::Refusal;
use crate::base::units::{Micros, Millis};
use crate::edge::http::request::Request;
use crate::edge::http::response::{Handled, Response, expect_get};
use crate::edge::rpc::DirectoryStub;
use crate::host;
use crate::protocol::directory::Query;
use crate::protocol::tally::{Breakdown, KEPT, Tallies, Tally, period_key, period_start};
use serde_json::{Value as Json, json};
use std::rc::Rc;

pub async fn ask(request: &Rc<Request>, query: &Query) -> Result<Breakdown, Refusal> {
    Ok(DirectoryStub::overview(request).ask(query).await?.totals.unwrap_or_default())
}

pub async fn read(request: &Rc<Request>) -> Handled {
    expect_get(request)?;
    if !request.config.policy.overview {
        return Err(Refusal::new(Code::NotFound, "The policy has overview = false.").into());
    }
    let now = host::now();
    let asked_to = time(request, "to")?;
    let asked_from = time(request, "from")?;
    if asked_from.zip(asked_to).is_some_and(|(from, to)| from > to) {
        return Err(Refusal::new(Code::SchemaMismatch, "from: must not be after to.").param("from").into());
    }
    let floor = |time: Millis, step: Millis| period_start(&period_key(time, step));
    let end = asked_to.unwrap_or(now + Millis(1)).min(now + Millis(1));
    let from = floor(asked_from.unwrap_or(end - Millis::DAY).max(now - KEPT), Millis::HOUR);
    let to = floor(end + Millis::HOUR - Millis(1), Millis::HOUR).max(from);
    let step = match to - from {
        span if span <= Millis::HOUR.times(6) => Millis::MINUTE,
        span if span <= Millis::DAY.times(8) => Millis::HOUR,
        _ => Millis::DAY,
    };
    let sums = ask(request, &Query::Overview { from, to, step }).await?;

    let starts = (floor(from, step).0..to.min(now + Millis(1)).0).step_by(step.0 as usize).map(Millis);
    let point = |start: Millis| {
        let tally = sums.time.0.get(&period_key(start, step)).copied().unwrap_or_default();
        row(tally, Some(("time", &start.timestamp())))
    };
    let overview = json!({
        "object": "overview",
        "from": from.timestamp(),
        "to": to.timestamp(),
        "step_seconds": step.ceil_seconds(),
        "totals": row(sums.time.sum(), None),
        "series": starts.map(point).collect::<Json>(),
        "by": {
            "account": ranking(&sums.account),
            "model": ranking(&sums.model),
            "code": ranking(&sums.code),
            "upstream": ranking(&sums.upstream),
        },
    });
    Ok(Response::json(200, &overview))
}

fn ranking(sums: &Tallies) -> Json {
    sums.largest_first().into_iter().map(|(name, tally)| row(tally, Some(("name", name)))).collect()
}

fn row(Tally([requests, refused, tokens, cost]): Tally, label: Option<(&str, &str)>) -> Json {
    let counts = [("requests", requests), ("refused", refused), ("tokens", tokens)];
    let counts = counts.map(|(name, count)| (name, count.into())).into_iter();
    counts.chain([("cost_usd", Micros(cost).usd())]).chain(label.map(|(name, text)| (name, text.into()))).collect()
}
