//! The ledger and usage, as pages of JSON or as one CSV file.

use super::account_call::ask;
use crate::base::code::Code;
use crate::base::refusal::Refusal;
use crate::base::units::{Micros, Millis};
use crate::edge::http::headers::Headers;
use crate::edge::http::request::Request;
use crate::edge::http::response::{Handled, Response};
use crate::edge::rpc::AccountStub;
use crate::host::{self, io::ResponseStream};
use crate::protocol::command::Admin;
use serde_json::Value as Json;

const LEDGER_COLUMNS: &[&str] = &["created_at", "id", "kind", "amount_usd"];
const USAGE_COLUMNS: &[&str] = &[
    "hour",
    "key_id",
    "model",
    "requests",
    "tokens",
    "input_tokens",
    "cached_input_tokens",
    "output_tokens",
    "cost_usd",
    "unbilled_usd",
];

pub async fn ledger(account: AccountStub) -> Handled {
    report(account, "ledger", LEDGER_COLUMNS, Box::new(|cursor| Admin::Ledger { cursor })).await
}

pub async fn usage(account: AccountStub) -> Handled {
    let from = time(&account.request, "from")?.unwrap_or_default();
    let to = time(&account.request, "to")?;
    // Where every plan is prepaid, the file keeps the columns that it was released with.
    let has_unbilled = account.request.config.policy.plans().any(|plan| !plan.prepaid);
    let columns = USAGE_COLUMNS.strip_suffix(&["unbilled_usd"]).filter(|_| !has_unbilled).unwrap_or(USAGE_COLUMNS);
    report(account, "usage", columns, Box::new(move |cursor| Admin::Usage { from, to, cursor })).await
}

pub fn time(request: &Request, name: &str) -> Result<Option<Millis>, Refusal> {
    let wrong = || {
        let message = format!("{name}: must be an RFC 3339 time, a date such as 2030-01-31, or Unix seconds.");
        Refusal::new(Code::SchemaMismatch, message).param(name)
    };
    // The "+" of an offset arrives as a space unless it was escaped.
    let given = request.parameter(name).filter(|text| !text.is_empty());
    given.map(|text| Millis::from_timestamp(&text.replace(' ', "+")).ok_or_else(wrong)).transpose()
}

type PageAt = Box<dyn Fn(String) -> Admin>;

async fn report(account: AccountStub, name: &str, columns: &'static [&str], page_at: PageAt) -> Handled {
    let request = account.request.clone();
    let is_csv = match request.parameter("format").as_deref() {
        None | Some("json") => false,
        Some("csv") => true,
        Some(_) => {
            return Err(Refusal::new(Code::SchemaMismatch, "format: must be json or csv.").param("format").into());
        }
    };
    let page = ask(&account, page_at(request.parameter("cursor").unwrap_or_default())).await?;
    if !is_csv {
        return Ok(Response::json(200, &page));
    }
    let stream = ResponseStream::new(&request.client, None);
    let mut headers =
        Headers::default().with("content-type", "text/csv; charset=utf-8").with("cache-control", "no-store");
    headers.add_shown("content-disposition", format_args!("attachment; filename=\"{name}.csv\""));
    let response = Response::new(200, headers, stream.readable());
    request.spawn(async move {
        match write_csv(&account, &stream, columns, page, page_at).await {
            Some(()) => stream.close(),
            None => stream.abort(),
        }
    });
    Ok(response)
}

/// Page by page, so that a long history is never in memory at once.
async fn write_csv(
    account: &AccountStub,
    stream: &ResponseStream,
    columns: &[&str],
    mut page: Json,
    page_at: PageAt,
) -> Option<()> {
    let mut text = columns.join(",") + "\r\n";
    loop {
        for row in page.get("data")?.as_array()? {
            let cells: Vec<String> =
                columns.iter().map(|column| cell(row.get(column).unwrap_or(&Json::Null))).collect();
            text += &(cells.join(",") + "\r\n");
        }
        stream.write(&std::mem::take(&mut text).as_bytes().into());
        host::settled(stream.writing()?).await.ok()?;
        let Some(cursor) = page.get("next_cursor")?.as_str() else { return Some(()) };
        page = ask(account, page_at(cursor.into())).await.ok()?;
    }
}

fn cell(value: &Json) -> String {
    match value {
        Json::Null => String::new(),
        Json::String(text) => {
            // A spreadsheet would run such a cell as a formula.
            let guard = if text.trim_start().starts_with(['=', '+', '-', '@']) { "'" } else { "" };
            let quote = if text.contains([',', ';', '"', '\t', '\r', '\n']) { "\"" } else { "" };
            [quote, guard, &text.replace('"', "\"\""), quote].concat()
        }
        // JSON would write a small amount with an exponent.
        Json::Number(usd) if usd.is_f64() => {
            Micros((usd.as_f64().unwrap_or_default() * 1e6).round() as i64).to_string()
        }
        other => other.to_string(),
    }
}
