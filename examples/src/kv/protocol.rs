//! The line protocol, and a client that speaks it.

use std::fmt::Write;

/// `GET key` or `SET key value`.
#[derive(Debug)]
pub enum Request<'a> {
    /// Fetches a value.
    Get(&'a str),
    /// Stores a value.
    Set(&'a str, &'a [u8]),
}

impl<'a> Request<'a> {
    pub(super) fn parse(line: &'a str) -> Option<Self> {
        match line.split_once(' ')? {
            ("GET", key) => Some(Self::Get(key)),
            ("SET", rest) => {
                rest.split_once(' ').map(|(key, value)| Self::Set(key, value.as_bytes()))
            }
            _ => None,
        }
    }
}

/// Writes requests: one in four a `SET`, and low keys more often than high ones.
pub(super) struct Client {
    state: u64,
    line: String,
}

impl Client {
    const KEYS: u64 = 40_000;

    pub(super) fn new(seed: u64) -> Self {
        Self { state: seed, line: String::new() }
    }

    fn random(&mut self, bound: u64) -> u64 {
        self.state = self.state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (self.state >> 33) % bound
    }

    pub(super) fn next_line(&mut self) -> &str {
        let key = self.random(Self::KEYS).min(self.random(Self::KEYS));
        let words = (self.random(4) == 0).then(|| 32 + self.random(192) as usize);
        self.line.clear();
        let _ = match words {
            Some(words) => write!(self.line, "SET user:{key} {}", "profile,".repeat(words)),
            None => write!(self.line, "GET user:{key}"),
        };
        &self.line
    }
}
