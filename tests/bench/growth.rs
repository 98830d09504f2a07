//! How cost grows with agents, sessions, users, hosts and distance.

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use aegis_client::JobOptions;
use aegis_link::{Certificate, Channel, Inbound, Peer, Pipe, StreamReader, StreamWriter, unix_time};
use aegis_protocol::keys::PrivateKey;
use aegis_protocol::polling::{STAMP_HEADER, Stamp};
use tokio::net::UdpSocket;
use tokio::task::JoinSet;

use crate::harness::*;
use crate::load::{self, Load, QUIET, QUOTA, ROUNDS, SECS, cpu_ms, peak_mb};
use crate::report::{Samples, heading};

pub async fn run() {
    agents().await;
    sessions().await;
    users().await;
    hosts().await;
    distance().await;
}

fn compare(what: [&str; 2], [(mut few_site, mut few), (mut many_site, mut many)]: [(Site, Load); 2]) {
    load::alternate(&mut [&mut few, &mut many]);
    few.print(what[0]);
    many.print(what[1]);
    many.rate.over(&few.rate).print("rate, more / fewer", "x");
    println!(
        "  the host's peak memory: {:.0} and {:.0} MiB",
        peak_mb(few_site.host()),
        peak_mb(many_site.host())
    );
}

/// All but one are only the signed long polls of agents.
async fn agents() {
    let (mut polls, mut sites) = (JoinSet::new(), Vec::new());
    for count in [10, 1000] {
        let site = Site::start(Setup {
            manifest: QUOTA,
            host: "limits.connections_per_client = 4000",
            env: QUIET,
            ..Setup::default()
        })
        .await;
        for number in 1..count {
            let query = format!(
                "boot={:032}&after=0&name=a{number}&version=1&slots=2&sessions=128&keys={}&wait=true",
                0,
                site.key.key_id()
            );
            let (identity, http, url) =
                (PrivateKey::generate(), site.http.clone(), format!("{}/agents/jobs?{query}", site.url));
            polls.spawn(async move {
                tokio::time::sleep(Duration::from_millis(10 * number)).await;
                let stamp = || Stamp::sign(&identity, unix_time().as_secs(), query.as_bytes()).to_string();
                while http
                    .get(&url)
                    .bearer_auth(AGENT_SECRET)
                    .header(STAMP_HEADER, stamp())
                    .send()
                    .await
                    .is_ok()
                {}
            });
        }
        eventually("all agents are online", async || site.get("/health").await.body["agents"] == count).await;
        let load = Load::of_grants(&site.url, SECRET);
        sites.push((site, load));
    }
    heading("Jobs and grants with more agents connected");
    for ((site, _), count) in sites.iter_mut().zip(["10", "1,000"]) {
        let (client, before) = (site.client(), cpu_ms(site.host()));
        let options = JobOptions { agent: Some(site.agent_id("agent")), ..JobOptions::default() };
        for _ in 0..200 {
            client.connect(&[], &options).await.unwrap().close().await;
        }
        println!(
            "  the host's CPU time for a whole job, with {count} agents polling: {:.2} ms",
            (cpu_ms(site.host()) - before) / 200.0
        );
    }
    compare(["10 agents", "1,000 agents"], [sites.remove(0), sites.remove(0)]);
}

async fn sessions() {
    let mut site = Site::with_manifest(QUOTA).await;
    let (client, mut open) = (site.client(), Vec::new());
    heading("One agent with more live sessions");
    for count in [10, 100] {
        let mut times = Samples::default();
        while open.len() < count {
            open.push(crate::connect::timed(&client, &mut Samples::default()).await);
        }
        for _ in 0..11 {
            crate::connect::timed(&client, &mut times).await.close().await;
        }
        times.print(&format!("opening another beside {count}"), "ms");
        let before = cpu_ms(site.agent());
        tokio::time::sleep(Duration::from_secs(10)).await;
        println!(
            "    the agent: {:.0} MiB, {:.1}% of a core while they idle",
            peak_mb(site.agent()),
            (cpu_ms(site.agent()) - before) / 100.0
        );
    }
}

async fn users() {
    heading("Grants with more users, each with an HS256 token and counts of their own");
    compare(
        ["1,000 users", "100,000 users"],
        [load::site_with_users("HS256", 1000).await, load::site_with_users("HS256", 100_000).await],
    );
}

async fn hosts() {
    let mut site = Site::new(Setup { manifest: QUOTA, env: QUIET, ..Setup::default() });
    let redis = Redis::start(&site);
    let [first, second] = ["first", "second"].map(|data| {
        site.start_host_on(&redis, data);
        (site.host.take(), Load::of_grants(&site.url, SECRET))
    });
    let (_agent, [mut one, mut two]) = (site.start_agent("agent"), <[Samples; 2]>::default());
    for _ in 0..ROUNDS {
        one.push(Load::finish(first.1.start(32, SECS)).0);
        two.push(
            [first.1.start(16, SECS), second.1.start(16, SECS)].map(|wrk| Load::finish(wrk).0).iter().sum(),
        );
    }
    heading("Grants on Redis, all on these same cores");
    one.print("one host", "/s");
    two.print("two hosts", "/s");
}

async fn distance() {
    let [mut near, mut far] = <[Samples; 2]>::default();
    for _ in 0..3 {
        near.push(through_a_delay(Duration::ZERO).await);
        far.push(through_a_delay(Duration::from_millis(25)).await);
    }
    heading("64 MiB over the link alone, through a UDP relay in this process");
    near.print("no delay", "Mbit/s");
    far.print("50 ms round trip", "Mbit/s");
}

async fn through_a_delay(each_way: Duration) -> f64 {
    let end = async || Peer::new(&Certificate::generate().unwrap(), &[], &RawPeer::network()).await.unwrap();
    let ((sender, mut sender_events), (receiver, mut receiver_events)) = (end().await, end().await);
    let outgoing = Pipe::new(Channel::new(sender.open("data").await.unwrap(), UNLIMITED, Inbound::Trusted));
    // The receiver learns no address of the sender's, and the sender only the relay's.
    let offer = sender.offer(&mut sender_events).await.unwrap();
    let answer =
        receiver.answer(offer.split_once("a=candidate").unwrap().0, &mut receiver_events).await.unwrap();
    let port = answer.split_once(" typ host").unwrap().0.rsplit_once(' ').unwrap().1;
    let (_relay, relayed) = relay(format!("127.0.0.1:{port}").parse().unwrap(), each_way).await;
    sender.accept_answer(&answer.replace(&format!("{port} typ"), &format!("{relayed} typ"))).await.unwrap();
    let incoming =
        Pipe::new(Channel::new(receiver_events.channels.recv().await.unwrap(), UNLIMITED, Inbound::Trusted));

    let (block, mut left, started) = (noise(1 << 20), 64_u64 << 20, Instant::now());
    let send = async {
        let mut stream = StreamWriter::new(&outgoing);
        for _ in 0..64 {
            stream.write(&block).await.unwrap();
        }
        stream.finish().await.unwrap();
    };
    let receive = async {
        let mut stream = StreamReader::new(&incoming);
        while left > 0 {
            left -= stream.read(left).await.unwrap().len() as u64;
        }
    };
    tokio::join!(send, receive);
    f64::from(64 << 20) * 8e-6 / started.elapsed().as_secs_f64()
}

/// Passes datagrams between `target` and whoever else sends, late. Returns its port.
async fn relay(target: SocketAddr, delay: Duration) -> (JoinSet<()>, u16) {
    let (socket, mut tasks) = (Arc::new(UdpSocket::bind("127.0.0.1:0").await.unwrap()), JoinSet::new());
    rustix::net::sockopt::set_socket_recv_buffer_size(&*socket, 8 << 20).unwrap();
    let (port, outlet, (queue, mut due)) =
        (socket.local_addr().unwrap().port(), socket.clone(), tokio::sync::mpsc::channel(65_536));
    tasks.spawn(async move {
        let (mut buffer, other) = ([0; 2048], OnceLock::new());
        while let Ok((len, from)) = socket.recv_from(&mut buffer).await {
            let other = *other.get_or_init(|| from);
            let _ = queue.try_send((
                Instant::now() + delay,
                buffer[..len].to_vec(),
                if from == target { other } else { target },
            ));
        }
    });
    tasks.spawn(async move {
        while let Some((at, datagram, to)) = due.recv().await {
            if at > Instant::now() {
                tokio::time::sleep_until(at.into()).await;
            }
            let _ = outlet.send_to(&datagram, to).await;
        }
    });
    (tasks, port)
}
