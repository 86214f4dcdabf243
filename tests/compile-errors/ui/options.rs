use gomutex::contended;

#[contended]
struct Options {
    #[contended(shard = 4)]
    misspelt: u8,
    #[contended(fair)]
    unknown: u8,
    #[contended(rw, rw)]
    repeated: u8,
    #[contended(shards = 0)]
    none: u8,
    #[contended(shards = 5000)]
    too_many: u8,
    #[contended(shards)]
    no_value: u8,
    #[contended(rw = true)]
    flag_with_value: u8,
    #[contended(name = "")]
    empty_name: u8,
    #[contended(name = 7)]
    numeric_name: u8,
    #[contended(key = 1)]
    keyed: u8,
    #[contended]
    #[contended(rw)]
    twice: u8,
    #[contended(read_mostly, shards = 4)]
    spread: u8,
}

#[contended(shards = 4)]
struct Misplaced {
    #[contended]
    count: u8,
}

// The items are still there, so their uses raise nothing more.
fn uses(options: &Options, misplaced: &Misplaced) -> u8 {
    *options.empty_name.lock() + *options.none.lock(1) + *options.repeated.read() + *misplaced.count.lock()
}

fn main() {
    _ = uses;
}
