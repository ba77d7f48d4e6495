//! Results, for people and as JSON.

use anyhow::Result;
use serde_json::{Map, Value, json};

use crate::plot::Plots;
use crate::summary::{Summary, number};

#[derive(Clone, Copy)]
pub enum Cell {
    Spread(Summary),
    Number(f64),
}

pub struct Table {
    title: String,
    columns: Vec<String>,
    rows: Vec<(String, Vec<Cell>)>,
}

impl Table {
    pub fn new(title: impl Into<String>, columns: impl IntoIterator<Item = impl ToString>) -> Self {
        Self {
            title: title.into(),
            columns: columns.into_iter().map(|name| name.to_string()).collect(),
            rows: Vec::new(),
        }
    }

    pub fn add(&mut self, name: impl ToString, cells: impl IntoIterator<Item = Cell>) {
        self.rows.push((name.to_string(), cells.into_iter().collect()));
    }

    pub fn publish(&self, name: &str, plots: &Plots) -> Result<()> {
        self.print();
        let cell = |cell: &Cell| match *cell {
            Cell::Spread(Summary { median, least, most }) => {
                json!({ "median": median, "least": least, "most": most })
            }
            Cell::Number(value) => json!(value),
        };
        let row = |cells: &[Cell]| {
            Value::Object(self.columns.iter().cloned().zip(cells.iter().map(cell)).collect())
        };
        let rows: Map<_, _> =
            self.rows.iter().map(|(name, cells)| (name.clone(), row(cells))).collect();
        plots.save(
            &format!("{name}.json"),
            &format!("{:#}\n", json!({ "title": self.title, "rows": rows })),
        )
    }

    fn print(&self) {
        let text = |cell: &Cell| match cell {
            Cell::Spread(summary) => summary.to_string(),
            Cell::Number(value) => number(*value),
        };
        let mut lines = vec![[vec![String::new()], self.columns.clone()].concat()];
        lines.extend(self.rows.iter().map(|(name, cells)| {
            [name.clone()].into_iter().chain(cells.iter().map(text)).collect()
        }));
        let width = |column: usize| {
            lines.iter().filter_map(|line| line.get(column)).map(String::len).max().unwrap_or(0)
        };
        println!("\n{}", self.title);
        for line in &lines {
            let cells = line
                .iter()
                .enumerate()
                .skip(1)
                .map(|(column, text)| format!("  {text:>0$}", width(column)));
            println!("{:1$}{2}", line[0], width(0), cells.collect::<String>());
        }
    }
}
