//! What can be worked out from a call once for all groups.

use std::cell::RefCell;
use std::sync::{Arc, Once};

use otb_core::{Constants, Description, Estimator, Table, estimators};
use polars_core::prelude::*;

use crate::ffi::call::{Call, Spec};
use crate::ffi::error::Result;
use crate::input::layout::{Layout, Use};

pub struct Prepared {
    pub call: Call,
    pub layout: Layout,
    /// The estimator with the columns at hand. Fit for learning only if the call learns.
    pub description: Arc<Description>,
}

pub fn estimator(spec: &Spec) -> Result<Arc<dyn Estimator>> {
    Ok(estimators::from_arguments(&spec.kind, spec.settings.clone())?)
}

impl Prepared {
    /// `packed` is the type of the Struct that holds the estimator's columns, if the call has any.
    pub fn new(call: &str, packed: &DataType, purpose: Use) -> Result<Self> {
        size_thread_pool();
        let mut call: Call = serde_json::from_str(call)?;
        let estimator = estimator(&call.spec)?;
        let (layout, mut columns) = Layout::new(&call, &*estimator, packed, purpose)?;
        if let Some(categories) = call.spec.categories.take() {
            columns.categories = Arc::new(estimators::discrete::distinct(categories)?);
        }
        let description = match purpose {
            Use::Learn => Description::new(&*estimator, columns)?,
            Use::Read => {
                Description::pattern(&*estimator, columns, call.slots.iter().any(|slot| slot.is_selector))?
            }
        };
        Ok(Self { call, layout, description })
    }

    /// As `new`, remembering the last few on this thread.
    pub fn cached(call: &str, packed: &DataType, purpose: Use) -> Result<Arc<Self>> {
        type Key = (String, DataType, Use);
        thread_local!(static RECENT: RefCell<Vec<(Key, Arc<Prepared>)>> = const { RefCell::new(Vec::new()) });
        RECENT.with_borrow_mut(|recent| {
            let matches = |(key, _): &&(Key, _)| key.0 == call && key.1 == *packed && key.2 == purpose;
            if let Some((_, prepared)) = recent.iter().find(matches) {
                return Ok(Arc::clone(prepared));
            }
            let prepared = Arc::new(Self::new(call, packed, purpose)?);
            // A huge alphabet is kept alone, so that old ones do not pile up.
            recent.retain(|(_, old)| old.description.columns().categories.len() < 10_000);
            recent.truncate(7);
            recent.insert(0, ((call.into(), packed.clone(), purpose), Arc::clone(&prepared)));
            Ok(prepared)
        })
    }

    pub fn table<'a>(&'a self, packed: &'a Series) -> Result<Table<'a>> {
        self.layout.table(&self.description, packed)
    }

    /// The constants that all of a group's rows share.
    pub fn constants(&self, packed: &Series) -> Result<Constants> {
        let mut constants = Constants::default();
        if let Some(each) = self.layout.constants(packed)? {
            (0..packed.len()).try_for_each(|row| constants.join(each(row)))?;
        }
        Ok(constants)
    }
}

/// Gives the core as many threads as Polars was told to use.
pub fn size_thread_pool() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        if let Some(threads) = std::env::var("POLARS_MAX_THREADS").ok().and_then(|text| text.parse().ok()) {
            // This fails only if the pool is already running, which is as good.
            rayon::ThreadPoolBuilder::new().num_threads(threads).build_global().ok();
        }
    });
}
