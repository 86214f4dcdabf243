use gomutex::contended::Field;
use gomutex::{auto_shards, contended};

#[contended]
static JOBS: Vec<u8> = Vec::new();

#[contended(rw, name = "limit")]
pub(crate) static LIMIT: u8 = 3;

#[contended(read_mostly)]
static ROUTES: Vec<u8> = Vec::new();

#[contended(shards = 2 + 1)]
static SPLIT: Vec<u8> = Vec::new();

#[contended(rw, shards = auto)]
static AUTO: u8 = 1;

#[contended]
struct Whole {
    #[contended(rw)]
    part: u8,
    #[contended(read_mostly)]
    config: u8,
}

static WHOLE: Whole = Whole { part: Field::rw(4), config: Field::read_mostly(5) };

#[test]
fn statics_are_locks_built_at_compile_time() {
    JOBS.lock().push(*LIMIT.read() + *WHOLE.part.read());
    assert_eq!(*JOBS.lock(), [7]);
    let routes: &gomutex::ReadMostly<_> = &ROUTES;
    routes.write().push(*WHOLE.config.read());
    assert_eq!(*routes.read(), [5]);
    SPLIT.lock("key").push(1);
    assert_eq!((SPLIT.shard_count(), SPLIT.lock_all().iter().map(Vec::len).sum::<usize>()), (3, 1));
    assert_eq!(AUTO.iter().map(|shard| usize::from(*shard.read())).sum::<usize>(), auto_shards());
}
