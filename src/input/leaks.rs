//! Finds the arguments that read the target.

use crate::ffi::call::{Role, Slot};
use crate::ffi::error::{Failure, Result};

/// A column, with the argument that gave it.
#[derive(Clone, Copy)]
pub struct Filled<'a> {
    pub slot: &'a Slot,
    pub name: &'a str,
}

impl<'a> Filled<'a> {
    fn resolve(self, names: &'a [String]) -> impl Iterator<Item = &'a str> {
        names.iter().map(move |name| if name.is_empty() { self.name } else { name })
    }

    pub fn roots(self) -> impl Iterator<Item = &'a str> {
        self.resolve(&self.slot.roots)
    }

    fn unlagged(self) -> impl Iterator<Item = &'a str> {
        self.resolve(&self.slot.unlagged)
    }
}

/// Refuses inputs that give away their own row's target. Lags of it are fine.
pub fn refuse_leaks(target: Filled, inputs: &[Filled]) -> Result<()> {
    let same_row = || inputs.iter().filter(|input| input.slot.rowwise);
    let is_read = |root: &str| same_row().any(|input| input.roots().any(|read| read == root));
    let Some(namesake) = target.roots().next().filter(|_| target.slot.rowwise) else {
        return Ok(());
    };
    let is_swept_up =
        same_row().any(|input| input.slot.is_selector && input.roots().any(|read| read == namesake));
    if is_swept_up || target.roots().all(is_read) {
        return Err(Failure::new(format!(
            "the target's column '{namesake}' is among the inputs, which would leak it; exclude it from them, or shift() it"
        )));
    }
    Ok(())
}

/// Why no bound holds, if something that must be fixed in advance is computed from the targets.
pub fn doubt(target: Filled, others: &[Filled]) -> Option<String> {
    let is_targets = |name: &str| target.roots().next() == Some(name);
    let sees_all_targets = |column: Filled| !column.slot.rowwise && column.unlagged().any(is_targets);
    let culprit = others.iter().find_map(|&column| match column.slot.role {
        Role::Lo | Role::Hi if column.roots().any(is_targets) => Some("bounds".into()),
        Role::Quantile if column.roots().any(is_targets) => Some("quantile".into()),
        Role::Input if sees_all_targets(column) => Some(format!("the input '{}'", column.name)),
        _ => None,
    });
    let culprit = culprit.or_else(|| sees_all_targets(target).then(|| "the target's own scale".into()))?;
    Some(format!(
        "No bound holds, because {culprit} came from the targets; it must be fixed without looking at them."
    ))
}
