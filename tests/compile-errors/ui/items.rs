use gomutex::contended;

#[contended]
enum Choice {
    One(#[contended] u8),
}

#[contended]
union Bits {
    number: u8,
}

#[contended]
trait Service {}

#[contended]
const LIMIT: u8 = 0;

#[contended]
static mut TOTAL: u8 = 0;

#[contended]
struct Unmarked {
    count: u8,
}

#[contended]
struct Locked {
    #[contended]
    count: std::sync::Mutex<u8>,
}

#[contended]
#[derive(Default, Clone, Copy)]
struct Copied {
    #[contended]
    count: u8,
}

fn main() {
    _ = (Choice::One(LIMIT), Bits { number: 0 }, Unmarked { count: 0 }, Copied::default(), Locked { count: 0.into() });
}
