//! What crosses between the edge and the actors. The names that serde writes are released formats.

pub mod alerts;
pub mod backup;
pub mod command;
pub mod directory;
pub mod machine;
pub mod payment;
pub mod principal;
pub mod session;
pub mod subscription;
pub mod tally;
pub mod upstream;
pub mod verdict;
pub mod wire;
