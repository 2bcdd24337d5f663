//! Tells whether a text file is regular enough for Polars' own CSV reader.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;

use pyo3::prelude::*;

/// The separators in a record that has quotes, or `None` if a quote is anywhere but around a whole
/// cell. `Some(None)` means that the record goes on past `record`.
fn count_outside_quotes(record: &[u8], separator: u8) -> Option<Option<usize>> {
    let (mut count, mut is_quoted, mut before) = (0, false, separator);
    for &byte in record {
        let was_closed = before == b'"' && !is_quoted;
        match byte {
            b'"' if is_quoted || was_closed || before == separator => is_quoted = !is_quoted,
            _ if is_quoted => {}
            _ if byte == separator => count += 1,
            b'"' | b'\r' => return None,
            _ if was_closed => return None,
            _ => {}
        }
        before = byte;
    }
    Some((!is_quoted).then_some(count))
}

/// Narrow counters let the compiler count many bytes at a time.
fn count(text: &[u8], needle: u8) -> usize {
    let in_piece =
        |piece: &[u8]| piece.iter().fold(0u8, |sum, &byte| sum.wrapping_add(u8::from(byte == needle)));
    text.chunks(224).map(|piece| usize::from(in_piece(piece))).sum()
}

fn is_regular(mut file: impl BufRead, separator: u8, width: usize) -> std::io::Result<bool> {
    if file.fill_buf()?.starts_with(b"\xef\xbb\xbf") {
        file.consume(3);
    }
    let mut record = Vec::new();
    while file.read_until(b'\n', &mut record)? > 0 {
        let line = record.strip_suffix(b"\n").unwrap_or(&record);
        let line = line.strip_suffix(b"\r").unwrap_or(line);
        let separators = match line.iter().fold(false, |any, &byte| any | (byte == b'"') | (byte == b'\r')) {
            false => count(line, separator),
            true => match count_outside_quotes(line, separator) {
                Some(Some(separators)) => separators,
                // A cell of many lines is searched again for each, so a very long one takes the other path.
                Some(None) if record.len() < 1 << 14 => continue,
                _ => return Ok(false),
            },
        };
        if separators + 1 != width && !line.is_empty() || !line.is_ascii() && str::from_utf8(line).is_err() {
            return Ok(false);
        }
        record.clear();
    }
    Ok(record.is_empty())
}

/// Whether the file is UTF-8, quotes only whole cells, and has `width` of them in each line that is not empty.
#[pyfunction]
pub fn is_regular_csv(py: Python, path: PathBuf, separator: u8, width: usize) -> std::io::Result<bool> {
    py.detach(|| is_regular(BufReader::with_capacity(1 << 18, File::open(path)?), separator, width))
}
