//! The fair queue: a virtual token counter (Sheng et al., "Fairness in Serving Large Language Models", OSDI 2024).
//!
//! It knows accounts, waiters and service, and nothing of limits. It lives in memory, and is rebuilt from the leases.

pub mod classes;
pub mod fair;
pub mod share;
