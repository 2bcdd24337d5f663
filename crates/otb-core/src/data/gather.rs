//! Puts columns in another order of rows.

use std::borrow::Cow;

use rayon::prelude::*;

/// From this many rows on, the work is shared among the threads.
const PARALLEL: usize = 20_000;
/// From this many on, columns no longer fit the cache, and each value fetched alone would wait for memory.
const UNCACHED: usize = 300_000;
/// The numbers in a line of the cache, and the rows that a thread takes at a time.
const LINE: usize = 8;
const STRETCH: usize = 4096;

/// Each column, which comes in parts, with its values at `order`.
pub fn gather(columns: &[Vec<&[f64]>], order: &[u32]) -> Vec<Vec<f64>> {
    let one_by_one = |parts: &Vec<&[f64]>| {
        let values = whole(parts);
        order.iter().map(|&row| values[row as usize]).collect()
    };
    if order.len() < PARALLEL {
        return columns.iter().map(one_by_one).collect();
    }
    let (lines, rest) = if order.len() < UNCACHED { (&[][..], columns) } else { columns.as_chunks::<LINE>() };
    let mut gathered: Vec<_> = lines.iter().flat_map(|columns| line_by_line(columns, order)).collect();
    gathered.par_extend(rest.par_iter().map(one_by_one));
    gathered
}

fn whole<'a>(parts: &[&'a [f64]]) -> Cow<'a, [f64]> {
    if let [only] = parts { Cow::Borrowed(only) } else { Cow::Owned(parts.concat()) }
}

/// Lays a row's values side by side first, so that one fetch brings them all.
fn line_by_line(columns: &[Vec<&[f64]>; LINE], order: &[u32]) -> [Vec<f64>; LINE] {
    let mut rows: Vec<[f64; LINE]> = Vec::with_capacity(columns[0].iter().map(|part| part.len()).sum());
    for part in 0..columns[0].len() {
        let parts = columns.each_ref().map(|parts| parts[part]);
        rows.par_extend(
            (0..parts[0].len()).into_par_iter().with_min_len(STRETCH).map(|row| parts.map(|part| part[row])),
        );
    }
    let mut gathered = [(); LINE].map(|()| vec![0.0; order.len()]);
    let mut stretches = gathered.each_mut().map(|column| column.chunks_mut(STRETCH));
    let jobs: Vec<_> = order
        .chunks(STRETCH)
        .map(|order| (order, stretches.each_mut().map(|each| each.next().unwrap_or_default())))
        .collect();
    jobs.into_par_iter().for_each(|(order, out)| {
        let fetched: Vec<_> = order.iter().map(|&row| rows[row as usize]).collect();
        for (column, out) in out.into_iter().enumerate() {
            out.iter_mut().zip(&fetched).for_each(|(out, row)| *out = row[column]);
        }
    });
    gathered
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_gathering_gives_the_values_at_the_order() {
        for len in [7, PARALLEL + 1, UNCACHED + 1] {
            let values: Vec<Vec<f64>> =
                (0..11).map(|column| (0..len).map(|row| (11 * row + column) as f64).collect()).collect();
            let columns: Vec<Vec<&[f64]>> =
                values.iter().map(|column| vec![&column[..3], &column[3..]]).collect();
            let order: Vec<_> = (0..len).map(|row| (row * 7919 % len) as u32).collect();
            for (column, found) in gather(&columns, &order).into_iter().enumerate() {
                assert!(found.into_iter().eq(order.iter().map(|&row| (11 * row as usize + column) as f64)));
            }
        }
    }
}
