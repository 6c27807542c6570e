//! What things cost.

mod flat;
mod rates;
mod tariff;

pub use flat::Price;
pub use rates::{Cost, Factor, Rate, Rates};
pub use tariff::{FAST, LongContext, NO_CATEGORY, Tariff};
