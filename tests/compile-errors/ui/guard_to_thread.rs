static LOCK: gomutex::Mutex<u8> = gomutex::Mutex::new(0);

fn is_send(_: impl Send) {}

fn main() {
    is_send(LOCK.lock());
}
