//! What an admin can set, with the checks of the admin API. The edge and the account both apply them.

pub mod settings;
