//! One recorded request, as `cli/replay/trace.js` packs it.

use crate::base::units::{Micros, Millis, Tokens};
use crate::base::usage::Usage;

pub const FIELDS: usize = 15;

/// The number of a text. 0 is none.
pub type Name = usize;

#[derive(Clone, Copy)]
pub struct Row {
    pub time: Millis,
    pub account: Name,
    pub key: Name,
    pub plan: Name,
    pub route: Name,
    pub model: Name,
    pub user: Name,
    pub reserved: Usage,
    pub used: Usage,
    pub cost: Micros,
    /// From when it was sent on, so without any wait.
    pub duration: Millis,
    /// It named no cap on its output.
    pub is_uncapped: bool,
    /// The upstream failed it, so it was free.
    pub has_failed: bool,
    /// Release 1 logged too little for anything but limits on requests.
    pub is_bare: bool,
}

impl Row {
    pub fn read(fields: &[f64; FIELDS]) -> Self {
        let [time, account, key, plan, route, model, user, rest @ ..] = fields.map(|field| field as u64);
        let [reserved_input, reserved_output, input, cached, output, cost, duration, flags] = rest;
        Self {
            time: Millis(time),
            account: account as Name,
            key: key as Name,
            plan: plan as Name,
            route: route as Name,
            model: model as Name,
            user: user as Name,
            reserved: Usage { input: Tokens(reserved_input), cached: Tokens::ZERO, output: Tokens(reserved_output) },
            used: Usage { input: Tokens(input), cached: Tokens(cached.min(input)), output: Tokens(output) },
            cost: Micros::from_count(cost),
            duration: Millis(duration),
            is_uncapped: flags & 1 != 0,
            has_failed: flags & 2 != 0,
            is_bare: flags & 4 != 0,
        }
    }
}
