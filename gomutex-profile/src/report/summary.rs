//! `summary.json`: the diagnosis, for scripts.

use std::io::{self, Write};

use serde_json::{Value, json};

use crate::diagnosis::{Diagnosis, Finding};
use crate::{OpenWait, Site};

pub(super) fn write(diagnosis: &Diagnosis<'_>, out: &mut impl Write) -> io::Result<()> {
    let deadlocks = diagnosis.deadlocks.iter().map(|deadlock| {
        let waits = Vec::from_iter(deadlock.waits.iter().map(|wait| open_wait(wait)));
        json!({ "certain": deadlock.is_certain, "waits": waits })
    });
    let summary = json!({
        "conclusion": diagnosis.conclusion,
        "locks": Vec::from_iter(diagnosis.findings.iter().map(lock)),
        "deadlocks": Vec::from_iter(deadlocks),
        "notes": diagnosis.notes,
    });
    serde_json::to_writer_pretty(&mut *out, &summary)?;
    writeln!(out)
}

fn rounded(value: f64) -> f64 {
    (100.0 * value).round() / 100.0
}

fn lock(finding: &Finding<'_>) -> Value {
    let estimate = &finding.estimate;
    let stalls = finding.stalls().iter().map(|stall| {
        json!({
            "at_ns": stall.at.as_nanos() as u64,
            "waited_ns": stall.waited.as_nanos() as u64,
            "thread": stall.thread,
            "waiter": stall.waiter.to_string(),
            "holder": stall.holder.to_string(),
        })
    });
    json!({
        "name": finding.name,
        "label": finding.label,
        "family": finding.lock.origin().family,
        "verdict": finding.verdict.as_str(),
        "gain": estimate.gain.ok().map(rounded),
        "headroom": estimate.headroom().map(rounded),
        "advice": finding.advice.as_ref().map(|advice| advice.kind),
        "advice_text": finding.advice.as_ref().map(|advice| &advice.text),
        "culprit": finding.culprit.as_ref().map(|culprit| {
            json!({ "function": culprit.function, "file": culprit.file, "line": culprit.line })
        }),
        "remarks": finding.remarks,
        "delay_ns": finding.lock.delay().as_nanos() as u64,
        "waits": finding.lock.contentions(),
        "instances": finding.busiest.map(|(_, activity)| activity.instances),
        "useful_cores": estimate.cores.map(|cores| rounded(cores.useful)),
        "cores": estimate.cores.map(|cores| rounded(cores.available)),
        "stalls": Vec::from_iter(stalls),
    })
}

fn open_wait(wait: &OpenWait) -> Value {
    let place = |site: &Site| json!({ "file": site.file, "line": site.line });
    json!({
        "lock": wait.lock,
        "thread": wait.waiter.thread,
        "waiter": place(&wait.waiter.site),
        "holder": wait.holder.as_ref().map(|holder| place(&holder.site)),
    })
}
