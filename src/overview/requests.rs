//! What the overview takes from a request's log line.

use super::{Names, count};
use crate::base::code::Code;
use crate::base::units::Millis;
use crate::policy::endpoints::Endpoint;
use crate::policy::upstream::ORIGIN;
use crate::protocol::tally::Tally;
use crate::request::log::{Line, Verdict};

pub fn count_request(line: &Line, now: Millis) {
    let text = |field| Option::as_deref(field).unwrap_or_default();
    let is_callers = ![Endpoint::Admin, Endpoint::Stripe].iter().any(|own| own.name() == text(&line.route));
    let (tally, upstream) = match line.verdict {
        _ if line.is_booked => {
            (Tally::of_use(1, line.tokens, line.cost_usd), line.upstream.as_deref().unwrap_or(ORIGIN))
        }
        Verdict::Refused if is_callers => (Tally::REFUSAL, text(&line.upstream)),
        _ => return,
    };
    let code = line.code.filter(|_| line.verdict != Verdict::Admitted).map_or("", Code::name);
    count(&Names { account: text(&line.account), model: text(&line.model), code, upstream }, tally, now);
}
