//! Reads bodies as they pass, in pieces of any size and in bounded memory: checks and token estimates of requests,
//! and the usage that replies report.

mod api;
mod bill;
mod blame;
mod bytes;
mod estimate;
pub mod format;
pub mod json;
mod request;
mod response;
#[cfg(test)]
mod tests;

pub use api::{Api, Operation, model_in_path};
pub use bill::charge::{Charge, Ending};
pub use bill::naming::{RequestParts, Rewrite, look_up, unknown_model};
pub use bill::quote::Quote;
pub use bill::session::SessionMeter;
pub use blame::evidence::{Blame, Evidence, Party};
pub use blame::message::error_message;
pub use blame::report::ErrorReport;
pub use blame::table::body_matters;
pub use format::inflate::Inflater;
pub use format::media_type::multipart_boundary;
pub use request::body::BodyReader;
pub use request::end_user::without_session;
pub use request::expect::Expect;
pub use request::fault::{BodyFault, FaultKind};
pub use request::inspection::{Form, Inspection, MAX_MODEL_NAME};
pub use request::splice::Splice;
pub use response::meter::ReplyMeter;
pub use response::opening::{Opening, OpeningState};
pub use response::reading::{Reading, ReplyEnd};
