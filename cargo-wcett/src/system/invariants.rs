//! Turns a failed assertion into `wcett::internal`, so that no broken invariant ends in a verdict
//! or in a bare panic.

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};

use crate::error::{Code, Error};

/// Unrolling recurses as the timed code does. Only the pages that are used take memory.
const STACK_SIZE: usize = 1 << 30;

/// Where in the source each message came from. A panic's payload lacks that.
static PLACES: Mutex<BTreeMap<String, String>> = Mutex::new(BTreeMap::new());

/// What an assertion said, and where.
#[derive(Debug)]
pub struct BrokenInvariant(pub String);

impl From<BrokenInvariant> for Error {
    fn from(broken: BrokenInvariant) -> Self {
        Self::new(
            Code::Internal,
            format!("an internal check failed: {}", broken.0),
        )
        .help("this is a bug in cargo-wcett: please report it")
    }
}

fn message(payload: &(dyn Any + Send)) -> String {
    let formatted = payload.downcast_ref::<String>().map(String::as_str);
    let literal = payload.downcast_ref::<&str>().copied();
    formatted.or(literal).unwrap_or("no message").to_owned()
}

/// From now on a panic prints nothing by itself, unless `RUST_BACKTRACE` is set.
pub fn report_quietly() {
    let usual = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if let Some(place) = panic.location() {
            let mut places = PLACES.lock().unwrap_or_else(PoisonError::into_inner);
            places.insert(message(panic.payload()), place.to_string());
        }
        if std::env::var_os("RUST_BACKTRACE").is_some_and(|value| value != "0") {
            usual(panic);
        }
    }));
}

/// Does `work` in a new thread with a large stack, within the caller's span of the log.
pub fn in_fresh_thread<T: Send>(work: impl FnOnce() -> T + Send) -> Result<T, BrokenInvariant> {
    let span = tracing::Span::current();
    std::thread::scope(|scope| {
        let builder = std::thread::Builder::new().stack_size(STACK_SIZE);
        let thread = builder.spawn_scoped(scope, || span.in_scope(work));
        let thread =
            thread.map_err(|error| BrokenInvariant(format!("a thread did not start: {error}")))?;
        thread.join().map_err(|payload| explain(&*payload))
    })
}

/// Does `work` here.
pub fn guarded<T>(work: impl FnOnce() -> T) -> Result<T, BrokenInvariant> {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(work))
        .map_err(|payload| explain(&*payload))
}

fn explain(payload: &(dyn Any + Send)) -> BrokenInvariant {
    let message = message(payload);
    let places = PLACES.lock().unwrap_or_else(PoisonError::into_inner);
    BrokenInvariant(match places.get(&message) {
        Some(place) => format!("{message} ({place})"),
        None => message,
    })
}
