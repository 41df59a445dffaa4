//! vhost-user ports, with guests that do not behave.

use std::io::Write;
use std::os::unix::net::UnixStream;

use anyhow::Result;
use narrows_bench::{Descriptor, GuestSettings, VirtioGuest, udp_frame};

use crate::support::{eventually, numbered_frames, port_status};
use crate::vhost_user::{PLAIN_HEADER, TWO_GUESTS, assert_carried, boot, start};

crate::tests![
    each_fault_resets_its_port_and_no_other,
    packets_before_a_fault_cross_once,
    a_packet_that_makes_no_sense_is_lost_and_counted,
    a_guest_that_takes_nothing_holds_nothing_up,
    a_broken_request_ends_only_its_connection,
];

const NEXT: u32 = 1;
const WRITE: u32 = 2;
const INDIRECT: u32 = 4;
const BUFFER: u64 = VirtioGuest::BUFFERS;
/// The first ring that a guest sends on, and where its table lies.
const SENDING: usize = 1;
const SENDING_TABLE: u64 = 32 << 10;

/// What the guest of `a` does. It may have the other guest send to it.
type Misdeed = fn(&mut VirtioGuest, &mut VirtioGuest) -> Result<()>;

fn send_chain(guest: &mut VirtioGuest, chain: &[Descriptor]) -> Result<()> {
    guest.overwrite(SENDING, chain)?;
    guest.offer_unchecked(0, 0)
}

fn receive_in(guest: &mut VirtioGuest, sender: &mut VirtioGuest, buffer: Descriptor) -> Result<()> {
    guest.overwrite(0, &[buffer])?;
    sender.send(0, PLAIN_HEADER, &udp_frame(100, 0)?)
}

const MISDEEDS: [(&str, Misdeed); 14] = [
    ("more buffers than its ring holds", |a, _| a.offer_unchecked(0, 5000)),
    ("beyond the end of its table", |a, _| a.offer_unchecked(1024, 0)),
    ("beyond the end of its table", |a, _| send_chain(a, &[Descriptor(BUFFER, 100, NEXT, 1024)])),
    ("loops", |a, _| send_chain(a, &[Descriptor(BUFFER, 0, NEXT, 1), Descriptor(BUFFER, 0, NEXT, 0)])),
    ("outside its guest's memory", |a, _| send_chain(a, &[Descriptor(u64::MAX - 50, 100, 0, 0)])),
    ("outside its guest's memory", |a, _| send_chain(a, &[Descriptor(BUFFER, u32::MAX, 0, 0)])),
    ("a length that no packet", |a, _| send_chain(a, &[Descriptor(BUFFER, 11, 0, 0)])),
    ("a length that no packet", |a, _| send_chain(a, &[Descriptor(BUFFER, 1 << 20, 0, 0)])),
    ("or the reverse", |a, _| send_chain(a, &[Descriptor(BUFFER, 100, WRITE, 0)])),
    ("indirect descriptors is malformed", |a, _| {
        send_chain(a, &[Descriptor(SENDING_TABLE, 16, INDIRECT, 0)])
    }),
    ("or the reverse", |a, b| receive_in(a, b, Descriptor(BUFFER, 2000, 0, 0))),
    ("outside its guest's memory", |a, b| receive_in(a, b, Descriptor(1 << 40, 2000, WRITE, 0))),
    ("memory shrank", |a, _| a.shrink(BUFFER).and_then(|()| send_chain(a, &[Descriptor(BUFFER, 100, 0, 0)]))),
    ("memory shrank", |a, b| a.shrink(0).and_then(|()| b.send(0, PLAIN_HEADER, &udp_frame(100, 0)?))),
];

fn each_fault_resets_its_port_and_no_other() -> Result<()> {
    for poll in ["spin", "sleep"] {
        let mut router = start(&format!("poll: {poll}\n{TWO_GUESTS}"), "")?;
        let mut b = boot(&router, "b", Default::default())?;
        for (expected, misdeed) in MISDEEDS {
            let mut culprit = boot(&router, "a", Default::default())?;
            misdeed(&mut culprit, &mut b)?;
            router.await_message("warning: `a` was reset, because")?;
            let message = router.messages().lines().last().unwrap();
            assert!(message.contains(expected), "{expected}: {message}");
        }
        // The last frame for a culprit may still be on its way.
        std::thread::sleep(std::time::Duration::from_millis(200));
        let mut a = boot(&router, "a", Default::default())?;
        let frames = numbered_frames(10, |_| 100)?;
        assert_carried(&mut a, &mut b, &frames)?;
        assert_carried(&mut b, &mut a, &frames)?;
        assert!(!router.stop()?.messages.contains("`b` has lost"));
    }
    Ok(())
}

fn packets_before_a_fault_cross_once() -> Result<()> {
    let mut router = start(TWO_GUESTS, "")?;
    let (mut a, _b) = (boot(&router, "a", Default::default())?, boot(&router, "b", Default::default())?);
    a.hang_up();
    router.await_message("`a` has lost its guest")?;
    numbered_frames(3, |_| 100)?.iter().try_for_each(|frame| a.send(0, PLAIN_HEADER, frame))?;
    a.offer_unchecked(1024, 0)?;
    for _ in 0..2 {
        // The port may close before it has answered.
        let _ = a.connect(&router.folder().join("a.sock"));
        router.await_message("`a` was reset")?;
    }
    let link = router.stop()?.summary.ports.remove("b").unwrap();
    assert_eq!((link.sent, link.unintended_loss), (3, 0));
    Ok(())
}

fn a_packet_that_makes_no_sense_is_lost_and_counted() -> Result<()> {
    let router = start(TWO_GUESTS, "")?;
    let settings = GuestSettings { has_offloads: true, ..Default::default() };
    let (mut a, mut b) = (boot(&router, "a", settings)?, boot(&router, "b", settings)?);
    for (header, frame_bytes) in [
        // Above the MTU.
        (PLAIN_HEADER, 2000),
        // A checksum beyond the end.
        ([1, 0, 0, 0, 0, 0, 34, 0, 0xff, 0xff], 100),
        // Segments of no length; TCP's segmentation for UDP; and a kind that does not exist.
        ([1, 5, 42, 0, 0, 0, 34, 0, 6, 0], 3000),
        ([1, 1, 42, 0, 100, 0, 34, 0, 6, 0], 3000),
        ([1, 77, 42, 0, 100, 0, 34, 0, 6, 0], 3000),
    ] {
        a.send(0, header, &udp_frame(frame_bytes, 0)?)?;
    }
    assert_carried(&mut a, &mut b, &numbered_frames(1, |_| 100)?)?;
    let ended = router.stop()?;
    assert_eq!((ended.summary.ports["b"].sent, ended.summary.ports["b"].unintended_loss), (1, 5));
    assert!(ended.messages.contains("`a` lost a packet from its guest"), "{}", ended.messages);
    Ok(())
}

fn a_guest_that_takes_nothing_holds_nothing_up() -> Result<()> {
    let router = start(&format!("poll: sleep\n{TWO_GUESTS}"), "--control socket")?;
    let (mut a, mut b) = (boot(&router, "a", Default::default())?, boot(&router, "b", Default::default())?);
    let frames = numbered_frames(1000, |_| 100)?;
    frames.iter().try_for_each(|frame| a.send(0, PLAIN_HEADER, frame))?;
    assert_carried(&mut b, &mut a, &frames[..10])?;
    // It has 256 buffers.
    eventually("the rest were lost", || Ok(port_status(&router, "b")?.statistics.unintended_loss == 744))?;
    assert!(b.receive()?.iter().map(|delivery| &delivery.bytes).eq(&frames[..256]));
    assert_carried(&mut a, &mut b, &frames[..10])
}

fn a_broken_request_ends_only_its_connection() -> Result<()> {
    let mut router = start(TWO_GUESTS, "")?;
    let connect = |router: &narrows_bench::RouterProcess| UnixStream::connect(router.folder().join("a.sock"));
    let mut stranger = connect(&router)?;
    stranger.write_all(b"GET / HTTP/1.1\r\n\r\n")?;
    router.await_message("`a` was reset, because its front end broke the protocol")?;

    let (mut a, mut b) = (boot(&router, "a", Default::default())?, boot(&router, "b", Default::default())?);
    let _rival = connect(&router)?;
    router.await_message("`a` refused a second front end")?;
    assert_carried(&mut a, &mut b, &numbered_frames(10, |_| 100)?)?;

    // Half a request does not keep the router from stopping.
    a.hang_up();
    router.await_message("`a` has lost its guest")?;
    let mut stammerer = connect(&router)?;
    stammerer.write_all(&[1, 0, 0, 0, 1])?;
    std::thread::sleep(std::time::Duration::from_millis(50));
    router.stop().map(drop)
}
