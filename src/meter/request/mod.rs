//! Checks a request body, and finds what it asks for.

pub mod body;
pub mod end_user;
pub mod expect;
pub mod fault;
pub mod field_check;
pub mod form_fields;
pub mod inspection;
pub mod json_body;
pub mod json_path;
pub mod media;
pub mod multipart;
pub mod output_cap;
pub mod parameter_names;
pub mod parameters;
pub mod splice;
pub mod tools;
