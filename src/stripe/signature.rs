//! Checks the `Stripe-Signature` header.

use crate::base::code::Code;
use crate::base::refusal::Refusal;
use crate::base::units::Millis;
use hmac::{Hmac, Mac};
use sha2::Sha256;
use subtle::ConstantTimeEq;

const TOLERANCE: Millis = Millis::seconds(300);

pub fn verify(secrets: &[String], header: &str, body: &[u8], now: Millis) -> Result<(), Refusal> {
    let fields = || header.split(',').filter_map(|field| field.trim().split_once('='));
    let time = fields().find(|(name, _)| *name == "t").map_or("", |(_, time)| time);
    let macs = secrets.iter().filter_map(|secret| Hmac::<Sha256>::new_from_slice(secret.as_bytes()).ok());
    let mut expected = macs
        .map(|mac| hex::encode(mac.chain_update(time).chain_update(".").chain_update(body).finalize().into_bytes()));
    let is_sent =
        |own: String| fields().any(|(name, sent)| name == "v1" && own.as_bytes().ct_eq(sent.as_bytes()).into());
    let cause = match time.parse().map(Millis::seconds) {
        Err(_) => "is missing, or has no time",
        Ok(_) if !expected.any(is_sent) => "does not match the body and the secret",
        Ok(time) if now - time > TOLERANCE => "is more than five minutes old",
        Ok(_) => return Ok(()),
    };
    Err(Refusal::new(Code::InvalidSignature, format!("The Stripe-Signature header {cause}.")))
}
