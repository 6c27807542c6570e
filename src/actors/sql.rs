//! Records and the journal in a Durable Object's SQLite.

use crate::base::units::Millis;
use crate::host;
use crate::shell::runtime::Database;
use crate::storage::store::{Commit, FORMAT, Fault, JOURNAL_ROWS, PERMANENT, Record, Store, Stored, Visit};
use js_sys::Promise;
use std::cell::Cell;
use std::ops::Range;
use wasm_bindgen::prelude::*;
use worker::worker_sys::DurableObjectState;
use worker::{SqlStorage, SqlStorageValue as Value, State};

/// A table without row ids, and an index of expiring records only, make most writes one billed row.
const SCHEMA: &str = "
    CREATE TABLE records (key TEXT PRIMARY KEY, value TEXT NOT NULL, expires INTEGER) WITHOUT ROWID;
    CREATE INDEX expiring ON records (expires) WHERE expires IS NOT NULL;
    CREATE TABLE journal (slot INTEGER PRIMARY KEY, sequence INTEGER NOT NULL, entry TEXT NOT NULL);
    CREATE TABLE format (version INTEGER NOT NULL);
    INSERT INTO format VALUES (?)";

#[wasm_bindgen]
extern "C" {
    /// The parts of `DurableObjectStorage` that the `worker` crate lacks, or takes in other units.
    type Storage;
    #[wasm_bindgen(method, catch, js_name = transactionSync)]
    fn transaction(this: &Storage, body: &mut dyn FnMut() -> Result<(), JsValue>) -> Result<(), JsValue>;
    #[wasm_bindgen(method, catch, js_name = getAlarm)]
    fn get_alarm(this: &Storage) -> Result<Promise, JsValue>;
    #[wasm_bindgen(method, catch, js_name = setAlarm)]
    fn set_alarm(this: &Storage, time: f64) -> Result<Promise, JsValue>;
    #[wasm_bindgen(method, catch, js_name = deleteAll)]
    fn delete_all(this: &Storage) -> Result<Promise, JsValue>;
}

pub struct Sql {
    sql: SqlStorage,
    storage: Storage,
    /// They are made with the first write, so that an actor that is only asked leaves no storage behind.
    has_tables: Cell<bool>,
}

fn fault(error: JsValue) -> Fault {
    Fault(format!("storage failed: {}", host::describe(&error)))
}

fn number(value: u64) -> Value {
    Value::Float(value as f64)
}

fn whole(value: &Value) -> Option<u64> {
    match *value {
        Value::Integer(number) => number.try_into().ok(),
        Value::Float(number) => Some(number as u64),
        _ => None,
    }
}

fn record(row: Vec<Value>) -> Stored<(String, Record)> {
    match <[Value; 3]>::try_from(row) {
        Ok([Value::String(key), Value::String(value), expires]) => {
            Ok((key, Record { value, expires: whole(&expires).map(Millis) }))
        }
        _ => Err(Fault("a stored row is not text".into())),
    }
}

impl Sql {
    pub fn open(state: DurableObjectState) -> Stored<Self> {
        let storage = state.storage().map_err(fault)?.unchecked_into();
        let this = Self { sql: State::from(state).storage().sql(), storage, has_tables: Cell::new(true) };
        if this.rows("SELECT 1 FROM sqlite_master WHERE name = 'format'", Vec::new())?.is_empty() {
            this.has_tables.set(false);
            return Ok(this);
        }
        match this.number("SELECT version FROM format")? {
            Some(version) if version == u64::from(FORMAT) => Ok(this),
            other => Err(Fault(format!("storage has format {}, and this release reads {FORMAT}", other.unwrap_or(0)))),
        }
    }

    fn run(&self, query: &str, values: Vec<Value>) -> Stored<worker::SqlCursor> {
        self.sql.exec(query, values).map_err(|error| fault(error.into()))
    }

    fn rows(&self, query: &str, values: Vec<Value>) -> Stored<Vec<Vec<Value>>> {
        if !self.has_tables.get() {
            return Ok(Vec::new());
        }
        self.run(query, values)?.raw().map(|row| row.map_err(|error| fault(error.into()))).collect()
    }

    fn number(&self, query: &str) -> Stored<Option<u64>> {
        Ok(self.rows(query, Vec::new())?.iter().flatten().next().and_then(whole))
    }

    fn records(&self, query: &str, values: Vec<Value>) -> Stored<Vec<(String, Record)>> {
        self.rows(query, values)?.into_iter().map(record).collect()
    }

    fn atomically(&self, mut body: impl FnMut() -> Stored<()>) -> Stored<()> {
        self.storage.transaction(&mut || body().map_err(|Fault(cause)| cause.into())).map_err(fault)
    }

    fn statements(&self, commit: &Commit) -> Stored<()> {
        if commit.wipe {
            self.run("DELETE FROM journal; DELETE FROM records WHERE instr(key, ?) != 1", vec![PERMANENT.into()])?;
        }
        for (key, record) in &commit.records {
            let key = key.as_str().into();
            match record {
                Some(Record { value, expires }) => {
                    let values = vec![key, value.as_str().into(), expires.map(|time| number(time.0)).into()];
                    self.run("INSERT OR REPLACE INTO records VALUES (?, ?, ?)", values)?
                }
                None => self.run("DELETE FROM records WHERE key = ?", vec![key])?,
            };
        }
        if let Some((sequence, entry)) = &commit.entry {
            let values = vec![number(sequence % JOURNAL_ROWS), number(*sequence), entry.as_str().into()];
            self.run("INSERT OR REPLACE INTO journal VALUES (?, ?, ?)", values)?;
        }
        Ok(())
    }
}

impl Database for Sql {
    /// The runtime holds back every reply until this is on disk.
    fn write(&self, commit: &Commit) -> Stored<()> {
        if !self.has_tables.get() && !commit.is_empty() {
            self.atomically(|| self.run(SCHEMA, vec![number(FORMAT.into())]).map(drop))?;
            self.has_tables.set(true);
        }
        let is_one_statement = !commit.wipe && commit.records.len() + usize::from(commit.entry.is_some()) <= 1;
        if is_one_statement { self.statements(commit) } else { self.atomically(|| self.statements(commit)) }
    }

    fn delete_expired(&self, now: Millis) -> Stored<()> {
        self.rows("DELETE FROM records WHERE expires <= ?", vec![number(now.0)]).map(drop)
    }

    fn next_expiry(&self) -> Stored<Option<Millis>> {
        Ok(self.number("SELECT min(expires) FROM records WHERE expires IS NOT NULL")?.map(Millis))
    }

    async fn destroy(&self) -> Stored<()> {
        let deleted = self.storage.delete_all().map_err(fault)?;
        self.has_tables.set(false);
        host::settled(deleted).await.map(drop).map_err(fault)
    }

    async fn alarm(&self) -> Stored<Option<Millis>> {
        let time = host::settled(self.storage.get_alarm().map_err(fault)?).await.map_err(fault)?;
        Ok(time.as_f64().map(|time| Millis(time as u64)))
    }

    fn set_alarm(&self, time: Millis) -> Stored<()> {
        self.storage.set_alarm(time.0 as f64).map(drop).map_err(fault)
    }
}

impl Store for Sql {
    fn get(&self, key: &str) -> Stored<Option<Record>> {
        Ok(self.records("SELECT * FROM records WHERE key = ?", vec![key.into()])?.pop().map(|(_, record)| record))
    }

    fn scan(&self, keys: Range<&str>, limit: usize, visit: Visit) -> Stored<()> {
        if !self.has_tables.get() {
            return Ok(());
        }
        let query = "SELECT * FROM records WHERE key >= ? AND key < ? ORDER BY key LIMIT ?";
        for row in self.run(query, vec![keys.start.into(), keys.end.into(), number(limit as u64)])?.raw() {
            let (key, record) = record(row.map_err(|error| fault(error.into()))?)?;
            if visit(key, record).is_break() {
                break;
            }
        }
        Ok(())
    }

    fn journal(&self, sequence: u64) -> Stored<Vec<String>> {
        let query = "SELECT '', entry, NULL FROM journal WHERE sequence > ? ORDER BY sequence";
        Ok(self.records(query, vec![number(sequence)])?.into_iter().map(|(_, record)| record.value).collect())
    }
}
