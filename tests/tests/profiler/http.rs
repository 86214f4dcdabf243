//! The server, over loopback.

use std::io::{Read, Write};
use std::net::TcpStream;

use gomutex::Mutex;
use gomutex::trace::http::{Server, serve};
use gomutex_tests::process::{assert_has, run, start};
use gomutex_tests::project::tool;
use gomutex_tests::threads::{DEADLINE, join, leak, wait_until};

use crate::{contend, queue};

/// The response, as far as it came.
fn exchange(mut stream: TcpStream, request: &str) -> String {
    stream.set_read_timeout(Some(DEADLINE)).unwrap();
    let mut response = Vec::new();
    let _ = stream.write_all(request.as_bytes());
    let _ = stream.read_to_end(&mut response);
    String::from_utf8_lossy(&response).into_owned()
}

fn connect(server: &Server) -> TcpStream {
    TcpStream::connect(server.address()).unwrap()
}

fn get(server: &Server, target: &str) -> String {
    exchange(connect(server), &format!("GET {target} HTTP/1.1\r\nhost: localhost\r\n\r\n"))
}

#[test]
fn profiles_deltas_and_the_live_view_are_served_on_loopback() {
    let server = serve(0).unwrap();
    assert!(server.address().ip().is_loopback());
    contend("served");
    assert_has(&get(&server, "/debug/gomutex/profile.json"), &["200 OK", r#""name":"served""#]);
    assert_has(&get(&server, "/debug/gomutex/holders.svg"), &["image/svg+xml", "<svg"]);
    let delta = get(&server, "/debug/gomutex/profile.json?seconds=0.01");
    assert!(delta.contains("200 OK") && !delta.contains("served"));

    let lock = leak(Mutex::named("stuck", ()));
    let guard = lock.lock();
    let waiter = queue("stuck", || drop(lock.lock()));
    assert_has(&get(&server, "/debug/gomutex/live"), &["for stuck, held by thread", file!()]);
    assert_has(&get(&server, "/debug/gomutex/live.json"), &[r#""lock":"stuck""#]);
    drop(guard);
    join(waiter);
}

#[test]
fn bad_requests_get_clear_refusals() {
    let server = serve(0).unwrap();
    for seconds in ["0", "-1", "301", "nan", "soon", ""] {
        assert_has(
            &get(&server, &format!("/debug/pprof/mutex?seconds={seconds}")),
            &["400 Bad Request", "at most 300"],
        );
    }
    assert_has(&get(&server, "/nowhere"), &["404"]);
    assert_has(&exchange(connect(&server), "DELETE / HTTP/1.1\r\n\r\n"), &["405"]);
    assert!(!get(&server, &format!("/?{}", "a".repeat(100_000))).contains("200 OK"));
}

#[test]
fn slow_clients_are_bounded_in_number_and_in_time() {
    let server = serve(0).unwrap();
    let slow: Vec<_> = (0..32).map(|_| connect(&server)).collect();
    assert_has(&exchange(connect(&server), ""), &["503", "too many connections"]);
    // Each is hung up on, without having finished its request.
    slow.into_iter().for_each(|stream| assert!(!exchange(stream, "GET / HT").contains("200 OK")));
    wait_until("there is room again", || get(&server, "/").contains("200 OK"));
}

#[test]
fn a_request_for_seconds_ends_when_its_client_hangs_up() {
    // The limit is for the whole process, so this needs one of its own.
    let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_scenario"));
    let mut program = start(command.args(["end", "deadlock"]).env("GOMUTEX_HTTP", "0"));
    let announced = program.wait_for("/\n");
    let address = announced.split_once("http://").unwrap().1.trim_end().trim_end_matches('/');
    let request = |seconds| format!("GET /debug/pprof/mutex?seconds={seconds} HTTP/1.0\r\n\r\n");
    let brief = || exchange(TcpStream::connect(address).unwrap(), &request(0.001));
    let mut long = Vec::new();
    wait_until("the long requests fill every place", || {
        let mut stream = TcpStream::connect(address).unwrap();
        stream.write_all(request(300.0).as_bytes()).unwrap();
        long.push(stream);
        brief().contains("429")
    });
    drop(long);
    wait_until("there is room again", || brief().contains("200 OK"));
}

#[test]
fn the_environment_starts_a_server_that_answers_during_a_deadlock() {
    let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_scenario"));
    let mut program = start(command.args(["end", "deadlock"]).env("GOMUTEX_HTTP", "0"));
    let announced = program.wait_for("/\n");
    let address = announced.split_once("http://").unwrap().1.trim_end().trim_end_matches('/');
    let live = || {
        exchange(TcpStream::connect(address).unwrap(), "GET /debug/gomutex/live HTTP/1.0\r\n\r\n")
    };
    wait_until("both threads show", || {
        ["for left, held by", "for right, held by"].iter().all(|part| live().contains(part))
    });
}

#[test]
fn a_daemon_takes_the_server_over() {
    let marker = tempfile::NamedTempFile::new().unwrap();
    let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_scenario"));
    command.args(["end", "daemon"]).env("GOMUTEX_HTTP", "0").env("WHILE_EXISTS", marker.path());
    let announced = run(&mut command).exits(0).stderr;
    let address = announced.split_once("http://").unwrap().1.trim_end().trim_end_matches('/');
    wait_until("the daemon answers", || {
        TcpStream::connect(address).is_ok_and(|stream| {
            exchange(stream, "GET /debug/pprof/mutex?debug=1 HTTP/1.0\r\n\r\n")
                .contains("in the daemon")
        })
    });
}

#[test]
#[ignore = "needs Go"]
fn pprof_fetches_a_url_with_go() {
    let (server, folder) = (serve(0).unwrap(), tempfile::tempdir().unwrap());
    contend("fetched");
    let fetch = |target: &str| {
        let url = format!("http://{}/debug/pprof/{target}", server.address());
        run(tool("go")
            .args(["tool", "pprof", "-raw", &url])
            .env("PPROF_TMPDIR", folder.path())
            .env("NO_PROXY", "127.0.0.1"))
        .exits(0)
        .stdout
    };
    assert_has(&fetch("mutex"), &["lock:[fetched]"]);
    assert!(!fetch("block?seconds=1").contains("fetched"));
}
