//! A row among the receipts by which the database and the decision log notice that the other was restored.
//!
//! Its key ends in a serial number, which is the database's landmark, and its note is the log's. A new row replaces
//! it, since an update that was given up could still land after a later one.

use unanim_wal::Landmark;

use super::{Database, Table};
use crate::Result;
use crate::participants::Stamped;

impl Database {
    pub(super) async fn swap_stamp(
        &self,
        log: u128,
        known: Landmark,
        new: Option<Landmark>,
    ) -> Result<Option<Stamped>> {
        let Some(Table { name: table, identity }) = self.refresh().await?.table.clone() else { return Ok(None) };
        let prefix = format!("stamp:{log:032x}:{}:", self.resource);
        let sql = format!("SELECT branch, note FROM {table} WHERE branch > '{prefix}' AND branch < '{prefix}~'");
        let number = |digits: &str| u64::from_str_radix(digits, 16).ok();
        let read = |row: Vec<String>| {
            let (run, position) = row.get(1)?.split_at_checked(16)?;
            Some((number(row[0].strip_prefix(&prefix)?)?, Landmark { run: number(run)?, position: number(position)? }))
        };
        let rows: Vec<_> = self.control(|it| it.rows(&sql)).await?.into_iter().filter_map(read).collect();
        let latest = rows.iter().max_by_key(|(serial, _)| *serial);
        let (mut serial, stamp) = (latest.map_or(0, |(serial, _)| *serial), latest.map(|(_, stamp)| *stamp));

        let (has_gone_back, key) = (serial < known.position, |serial: u64| format!("'{prefix}{serial:016x}'"));
        if let Some(Landmark { run, position }) = new.filter(|_| !has_gone_back) {
            serial = serial.saturating_add(1);
            let sql = format!("INSERT INTO {table} VALUES ({}, '{run:016x}{position:016x}')", key(serial));
            self.control(|it| it.rows(&sql)).await?;
            if !rows.is_empty() {
                let keys = rows.iter().map(|(serial, _)| key(*serial)).collect::<Vec<_>>().join(",");
                self.control(|it| it.discard(&table, &keys)).await?;
            }
        }
        Ok(Some(Stamped { identity, has_gone_back, stamp, landmark: Landmark { run: 0, position: serial } }))
    }
}
