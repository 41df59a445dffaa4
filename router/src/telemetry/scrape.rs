//! Serves the metrics over HTTP.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream, ToSocketAddrs};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use super::metrics;
use super::serving::{DeadlineReader, PATIENCE, serve};
use crate::Remote;

const LONGEST_REQUEST_BYTES: usize = 8192;
/// Scrapes take turns, with this much rest between them, so that no number of them can crowd the control thread.
const REST: Duration = Duration::from_millis(10);

/// `HOST:PORT`, or a port alone for the loopback address.
pub fn address(text: &str) -> Result<SocketAddr, String> {
    if let Ok(port) = text.strip_prefix(':').unwrap_or(text).parse::<u16>() {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    let found = text.to_socket_addrs().ok().and_then(|mut addresses| addresses.next());
    found.ok_or_else(|| {
        "give a port such as 9464, or an address such as 0.0.0.0:9464 or [::1]:9464".to_owned()
    })
}

pub fn serve_metrics(listener: TcpListener, router: Remote) {
    let router = Mutex::new(router);
    serve(move || Ok(listener.accept()?.0), move |stream| answer(&stream, &router));
}

fn answer(mut stream: &TcpStream, router: &Mutex<Remote>) -> io::Result<()> {
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))?;
    let request = read_request(DeadlineReader::new(stream))?;
    let request = request.as_ref().map(|(method, target)| (method.as_str(), target.split('?').next()));
    let (outcome, body) = match request {
        None => ("400 Bad Request", "That is not an HTTP request.\n".to_owned()),
        Some(("GET" | "HEAD", Some("/metrics"))) => match scrape(router) {
            Ok(text) => ("200 OK", text),
            Err(error) => ("503 Service Unavailable", format!("{error}\n")),
        },
        Some(("GET" | "HEAD", _)) => ("404 Not Found", "The metrics are at /metrics.\n".to_owned()),
        Some(_) => ("405 Method Not Allowed", "Use GET.\n".to_owned()),
    };
    let head = format!(
        "HTTP/1.1 {outcome}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n",
        body.len()
    );
    stream.write_all((head + if matches!(request, Some(("HEAD", _))) { "" } else { &body }).as_bytes())
}

fn scrape(router: &Mutex<Remote>) -> Result<String, Box<dyn std::error::Error>> {
    let router = router.lock().unwrap_or_else(PoisonError::into_inner);
    std::thread::sleep(REST);
    Ok(metrics::encode(&router.status()?)?)
}

/// The method and the target; `None` for anything but HTTP.
fn read_request(mut reader: impl Read) -> io::Result<Option<(String, String)>> {
    let (mut buffer, mut length) = ([0; LONGEST_REQUEST_BYTES], 0);
    loop {
        let more = reader.read(&mut buffer[length..])?;
        length += more;
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&buffer[..length]) {
            Ok(httparse::Status::Partial) if more > 0 => {}
            Ok(httparse::Status::Complete(_)) => {
                return Ok(request.method.map(str::to_owned).zip(request.path.map(str::to_owned)));
            }
            _ => return Ok(None),
        }
    }
}
