#[derive(Clone)]
#[gomutex::contended]
struct Copied {
    #[contended]
    count: u8,
}

fn main() {}
