//! Concurrency pools, and their sizes in a plan or an account's overrides.

use super::json::{object, without_nulls};
use super::node::{Node, Read};
use super::units::Millis;
use serde::{Deserialize, Serialize};
use serde_json::{Value as Json, json};
use std::collections::BTreeMap;

const MAX_SLOTS: u64 = 100_000;

#[derive(Clone, Debug)]
pub struct Pool {
    pub name: String,
    /// How long a job usually runs, for estimating waits.
    pub typical: Millis,
    pub max_wait: Option<Millis>,
    pub group: Option<String>,
    /// The name of its queue depth in the tier matrix.
    pub queue_field: String,
}

impl Pool {
    pub(super) fn read(node: &Node) -> Read<Self> {
        let name = node.own_name()?;
        node.table(&["typical", "max_wait", "group", "queue_field"])?;
        Ok(Self {
            typical: node.optional("typical", Node::duration)?.unwrap_or(Millis::seconds(10)),
            max_wait: node.optional("max_wait", Node::duration)?,
            group: node.optional("group", Node::name)?,
            queue_field: node.optional("queue_field", Node::name)?.unwrap_or_else(|| format!("{name}_queue_depth_cap")),
            name,
        })
    }
}

/// A pool's numbers as written. A field that is left out falls through to the layer below.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct PoolSize {
    pub unlimited: bool,
    pub slots: Option<u64>,
    pub queue: Option<u64>,
    /// Another pool whose slots and queue this one shares.
    pub uses: Option<String>,
}

impl PoolSize {
    pub fn has_slots(&self) -> bool {
        self.unlimited || self.slots.is_some()
    }
}

pub type PoolSizes = BTreeMap<String, PoolSize>;

pub fn names(pools: &[Pool]) -> Vec<&str> {
    pools.iter().map(|pool| pool.name.as_str()).collect()
}

/// Reads a `pools` table.
pub fn read_sizes(node: &Node, pools: &[Pool]) -> Read<PoolSizes> {
    let names = names(pools);
    let mut sizes = PoolSizes::new();
    for entry in node.entries()? {
        if !names.contains(&entry.key.as_str()) {
            return Err(entry.unknown("pool", &entry.key, &names));
        }
        if entry.is_null() {
            continue;
        }
        entry.table(&["slots", "queue", "use"])?;
        let unlimited = entry.get("slots").is_some_and(Node::is_unlimited);
        let count = |node: &Node| node.count_in(0, MAX_SLOTS);
        let size = PoolSize {
            unlimited,
            slots: if unlimited { None } else { entry.optional("slots", count)? },
            queue: entry.optional("queue", count)?,
            uses: entry.optional("use", |other| other.reference("pool", &names))?,
        };
        if let Some(other) = &size.uses {
            if size.has_slots() || size.queue.is_some() {
                return Err(entry.mistake("a pool that uses another has no slots or queue of its own"));
            }
            if node.section(other).get("use").is_some() {
                return Err(entry.mistake(format!("\"{other}\" itself uses another pool; name one that has slots")));
            }
        }
        sizes.insert(entry.key.clone(), size);
    }
    Ok(sizes)
}

/// Sizes in the forms that `read_sizes` takes.
pub fn sizes_json(sizes: &PoolSizes) -> Json {
    let one = |size: &PoolSize| {
        let slots = if size.unlimited { json!("unlimited") } else { json!(size.slots) };
        without_nulls(json!({ "slots": slots, "queue": size.queue, "use": size.uses }))
    };
    object(sizes.iter().map(|(name, size)| (name.clone(), one(size))))
}
