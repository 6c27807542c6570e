//! The `[origin]` and `[responses]` tables.

use super::node::{Node, Read};
use super::units::Millis;

#[derive(Clone, Debug)]
pub struct Origin {
    pub url: Option<String>,
    pub timeout: Millis,
    /// In lower case.
    pub token_header: String,
}

impl Origin {
    pub(super) fn read(node: &Node) -> Read<Self> {
        node.table(&["url", "timeout", "token_header"])?;
        let url = |url: &Node| base_url(url.text()?).ok_or_else(|| url.expected("an http or https URL with no query"));
        Ok(Self {
            url: node.optional("url", url)?,
            timeout: node.optional("timeout", Node::duration)?.unwrap_or(Millis::seconds(120)),
            token_header: node
                .optional("token_header", Node::name)?
                .map_or("authorization".into(), |name| name.to_ascii_lowercase()),
        })
    }
}

/// A URL that a path can be appended to.
pub fn base_url(text: &str) -> Option<String> {
    let url = text.trim().trim_end_matches('/');
    let rest = url.strip_prefix("https://").or_else(|| url.strip_prefix("http://"))?;
    let plain = rest.bytes().all(|byte| byte.is_ascii_graphic() && !b"?#\\".contains(&byte));
    (plain && !rest.is_empty() && !rest.starts_with('/')).then(|| url.into())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    XRateLimit,
    OpenAi,
    Ietf,
    Brand,
}

#[derive(Clone, Debug)]
pub struct Responses {
    pub families: Vec<Family>,
    pub brand: String,
    /// Origins in lower case, or `*`.
    pub cors: Vec<String>,
    pub wrap_origin_errors: bool,
}

impl Responses {
    pub(super) fn read(node: &Node) -> Read<Self> {
        node.table(&["headers", "brand", "cors", "wrap_origin_errors"])?;
        let all = [
            ("x-ratelimit", Family::XRateLimit),
            ("openai", Family::OpenAi),
            ("ietf", Family::Ietf),
            ("brand", Family::Brand),
        ];
        let families = match node.get("headers") {
            Some(_) => node.list("headers", |family| family.choice(&all))?,
            None => all.map(|(_, family)| family).into(),
        };
        let cors = node.list("cors", |origin| match origin.text()? {
            "*" => Ok("*".into()),
            text => (base_url(&text.to_ascii_lowercase())
                .filter(|url| url.matches('/').count() == 2 && !url.contains('*')))
            .ok_or_else(|| origin.expected("\"*\" or an origin with no path, such as \"https://app.example.com\"")),
        })?;
        Ok(Self {
            families,
            brand: node.optional("brand", Node::name)?.unwrap_or_else(|| "Weir".into()),
            cors,
            wrap_origin_errors: node.flag("wrap_origin_errors")?,
        })
    }

    pub fn sends(&self, family: Family) -> bool {
        self.families.contains(&family)
    }
}
