//! Replays an input of a JSON report as any outside emulator or debugger would.

use cargo_wcett::hardware::ir::Address;
use serde_json::Value;

use super::{Callee, Emulator, Ending, Run, Start, Until};
use crate::project::{number, text};

fn list<'a>(input: &'a Value, key: &str) -> &'a [Value] {
    input[key]
        .as_array()
        .unwrap_or_else(|| panic!("no `{key}` in the input {input}"))
}

fn bytes(holder: &Value) -> Vec<u8> {
    hex::decode(text(&holder["bytes"])).expect("bytes are in hex")
}

impl Start {
    /// The run of a function's harness on one of its reported inputs.
    pub fn reported(function: &Value, input: &Value) -> Self {
        let image = &function["image"];
        let mut writes = vec![(number(&image["input_address"]) as Address, bytes(input))];
        writes.extend(
            list(input, "statics")
                .iter()
                .map(|entry| (number(&entry["address"]) as Address, bytes(entry))),
        );
        Self {
            caller: number(&image["entry"]) as Address & !1,
            writes,
            device_reads: list(input, "device_reads")
                .iter()
                .map(|read| number(&read["value"]) as u32)
                .collect(),
            ..Self::default()
        }
    }
}

impl Emulator {
    /// Runs until the function returns, or has taken more than `limit` cycles.
    pub fn replay(&mut self, function: &Value, input: &Value, limit: u64) -> Run {
        self.run(
            &Start::reported(function, input),
            Callee::of(function),
            limit,
            Until::CalleeReturns,
        )
    }

    /// Replays a function's own input, which must bear out the report.
    ///
    /// It must take `measured` cycles. A miss that `measured` does not show must still be running
    /// at the deadline.
    pub fn confirm(&mut self, function: &Value) -> Result<Run, String> {
        let deadline = number(&function["deadline"]);
        let has_failed = function["verdict"] == "fail";
        let measured = function["measured"]
            .as_u64()
            .filter(|&measured| !has_failed || measured > deadline);
        let run = self.replay(function, &function["input"], measured.unwrap_or(deadline));
        let took_longer =
            run.ending == Ending::StillRunning || run.calls.iter().any(|&cycles| cycles > deadline);
        match measured {
            Some(measured) if run.calls == [measured] => Ok(run),
            Some(measured) => Err(format!(
                "the reported input does not replay to {measured} cycles: {run:?}"
            )),
            None if took_longer => Ok(run),
            None => Err(format!(
                "the reported input does not pass the deadline of {deadline} cycles: {run:?}"
            )),
        }
    }
}
