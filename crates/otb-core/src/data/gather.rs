//! Puts columns in another order of rows.

use rayon::prelude::*;

/// From this many rows on, columns no longer fit the cache, and each value fetched alone would wait for memory.
const UNCACHED: usize = 300_000;
/// The numbers in a line of the cache, and the rows that are moved at a time.
const LINE: usize = 8;
pub const STRETCH: usize = 4096;

/// Columns that are ready to give their values at any rows.
pub struct Gatherer<'a> {
    /// The first columns of a large table with each row's values side by side, so that one fetch brings them all.
    lines: Vec<Vec<[f64; LINE]>>,
    /// The other columns, which come in parts, and the row at which each part starts.
    rest: Vec<Vec<&'a [f64]>>,
    starts: Vec<usize>,
}

impl<'a> Gatherer<'a> {
    /// All columns have parts of the same lengths. `wanted` is the number of rows that will be taken in all.
    pub fn new(mut columns: Vec<Vec<&'a [f64]>>, wanted: usize) -> Self {
        let lengths = columns.first().into_iter().flatten().map(|part| part.len());
        let starts = lengths.scan(0, |start, len| Some(std::mem::replace(start, *start + len))).collect();
        let lined_up = if wanted < UNCACHED { 0 } else { columns.len() / LINE * LINE };
        let rest = columns.split_off(lined_up);
        Self { lines: columns.as_chunks().0.iter().map(side_by_side).collect(), rest, starts }
    }

    /// Each column's values at `order`.
    pub fn take(&self, order: &[u32]) -> Vec<Vec<f64>> {
        let lined_up = LINE * self.lines.len();
        let mut columns: Vec<_> =
            (0..lined_up + self.rest.len()).map(|_| Vec::with_capacity(order.len())).collect();
        let (first, last) = columns.split_at_mut(lined_up);
        for order in order.chunks(STRETCH) {
            for (rows, columns) in self.lines.iter().zip(first.chunks_exact_mut(LINE)) {
                let fetched: Vec<_> = order.iter().map(|&row| rows[row as usize]).collect();
                for (at, column) in columns.iter_mut().enumerate() {
                    column.extend(fetched.iter().map(|row| row[at]));
                }
            }
            let places: Vec<_> = order.iter().map(|&row| self.place(row as usize)).collect();
            for (parts, column) in self.rest.iter().zip(&mut *last) {
                column.extend(places.iter().map(|&(part, row)| parts[part][row]));
            }
        }
        columns
    }

    /// The part that holds a row, and its place there.
    fn place(&self, row: usize) -> (usize, usize) {
        let part = self.starts.partition_point(|&start| start <= row).saturating_sub(1);
        (part, row - self.starts.get(part).unwrap_or(&0))
    }
}

fn side_by_side(columns: &[Vec<&[f64]>; LINE]) -> Vec<[f64; LINE]> {
    let mut rows = Vec::with_capacity(columns[0].iter().map(|part| part.len()).sum());
    for part in 0..columns[0].len() {
        let parts = columns.each_ref().map(|parts| parts[part]);
        let indices = (0..parts[0].len()).into_par_iter().with_min_len(STRETCH);
        rows.par_extend(indices.map(|row| std::array::from_fn(|column| parts[column][row])));
    }
    rows
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_gathering_gives_the_values_at_the_order() {
        for len in [7, STRETCH + 1, UNCACHED + 1] {
            let values: Vec<Vec<f64>> =
                (0..11).map(|column| (0..len).map(|row| (11 * row + column) as f64).collect()).collect();
            let columns: Vec<Vec<&[f64]>> =
                values.iter().map(|column| vec![&column[..3], &column[3..]]).collect();
            let order: Vec<_> = (0..len).map(|row| (row * 7919 % len) as u32).collect();
            for (column, found) in Gatherer::new(columns, len).take(&order).into_iter().enumerate() {
                assert!(found.into_iter().eq(order.iter().map(|&row| (11 * row as usize + column) as f64)));
            }
        }
    }
}
