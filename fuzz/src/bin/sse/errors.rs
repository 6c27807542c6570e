//! Whatever an origin's error says, its message is one short line, its wait is bounded, and its start is never held
//! beyond its end.

use weir::base::units::Millis;
use weir::meter::{Blame, Evidence, Opening, Party, ReplyMeter, error_message};

pub fn check(reply: &[u8]) {
    if let Some(message) = error_message(reply) {
        assert!((1..=501).contains(&message.chars().count()) && !message.contains(char::is_control), "{message:?}");
    }
    let report = &ReplyMeter::error_in(reply);
    let evidence = Evidence { status: 200, party: Party::Third, report, quotes_credential: false };
    if let Blame::RateLimited(Some(wait)) = evidence.blame() {
        assert!((Millis(1)..=Millis::DAY).contains(&wait), "{wait:?}");
    }
    let mut opening = Opening::new(Some("text/event-stream"), true);
    opening.feed(reply);
    opening.finish();
    assert!(!opening.is_open());
}
