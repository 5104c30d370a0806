//! What the solver says to a question.

use crate::analysis::term::Valuation;

#[derive(Debug)]
pub enum Answer<T = Valuation> {
    Possible(T),
    Impossible,
    /// The effort ran out. The conditions may well be possible.
    Unknown,
}

impl<T> Answer<T> {
    pub fn map<U>(self, function: impl FnOnce(T) -> U) -> Answer<U> {
        match self {
            Self::Possible(value) => Answer::Possible(function(value)),
            Self::Impossible => Answer::Impossible,
            Self::Unknown => Answer::Unknown,
        }
    }
}

/// Values for a part's variables, in its own order.
pub type Values = Vec<u32>;
