//! Tap ports. A relay stands in for the hypervisor, and a namespace with a tap of its own for the guest.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use anyhow::Result;
use narrows_testbed::net::{Dumbbell, Links, Namespace};
use nix::libc;
use nix::poll::{PollFd, PollFlags, poll};

use crate::support::{run_in, send_stream, start};

crate::tests![tcp_crosses_a_tap_with_and_without_virtio_headers];

#[allow(unsafe_code)]
fn open_tap(namespace: &Namespace, name: &str, flags: i32, offloads: u32) -> io::Result<File> {
    let tap = namespace.run(|| File::options().read(true).write(true).open("/dev/net/tun"))?;
    let mut request = [0; size_of::<libc::ifreq>()];
    request[..name.len()].copy_from_slice(name.as_bytes());
    request[libc::IFNAMSIZ..][..2]
        .copy_from_slice(&((libc::IFF_TAP | libc::IFF_NO_PI | flags) as u16).to_ne_bytes());
    // SAFETY: the first takes a `struct ifreq`, whose size `request` has, and the second a plain number.
    let outcomes = unsafe {
        [
            libc::ioctl(tap.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()),
            libc::ioctl(tap.as_raw_fd(), libc::TUNSETOFFLOAD, libc::c_ulong::from(offloads)),
        ]
    };
    if outcomes == [0, 0] { Ok(tap) } else { Err(io::Error::last_os_error()) }
}

fn relay(mut from: &File, mut to: &File, is_over: &AtomicBool, longest_bytes: &AtomicUsize) {
    let mut frame = vec![0; 1 << 17];
    while !is_over.load(Relaxed) {
        if poll(&mut [PollFd::new(from.as_fd(), PollFlags::POLLIN)], 20u8) == Ok(1) {
            let length = from.read(&mut frame).unwrap();
            longest_bytes.fetch_max(length, Relaxed);
            to.write_all(&frame[..length]).unwrap();
        }
    }
}

fn tcp_crosses_a_tap_with_and_without_virtio_headers() -> Result<()> {
    let merging = libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6;
    for (mtu, flags, offloads) in [
        (1500, 0, 0),
        (1500, libc::IFF_VNET_HDR, libc::TUN_F_CSUM),
        (1500, libc::IFF_VNET_HDR, merging),
        (9000, libc::IFF_VNET_HDR, merging),
    ] {
        let network = Dumbbell::new(mtu)?;
        run_in(&network.middle, "ip link delete left")?;
        let (port, guest) = (
            open_tap(&network.middle, "left", flags, offloads)?,
            open_tap(&network.left, "wire", flags, offloads)?,
        );
        Links::of(&network.middle)?.bring_up("left", mtu)?;
        Links::of(&network.left)?.bring_up("wire", mtu)?;
        run_in(&network.left, "ip address add 198.18.0.1/24 dev wire")?;
        for (host, address) in [(&network.left, "2001:db8::1"), (&network.right, "2001:db8::2")] {
            host.set_sysctl("ipv6/conf/all/disable_ipv6", "0")?;
            Links::of(host)?.add_address("wire", address.parse()?, 64)?;
        }
        let router =
            start(&network, "ports: { left: { rate: 100mbit }, right: { rate: 100mbit, delay: 1ms } }")?;
        let (is_over, longest_bytes) = (AtomicBool::new(false), AtomicUsize::new(0));
        std::thread::scope(|scope| {
            scope.spawn(|| relay(&guest, &port, &is_over, &longest_bytes));
            scope.spawn(|| relay(&port, &guest, &is_over, &longest_bytes));
            let outcome = ["198.18.0.2", "2001:db8::2"].into_iter().try_for_each(|address| {
                let back = send_stream(&network.left, &network.right, address.parse()?)?;
                send_stream(&network.right, &network.left, back).map(drop)
            });
            is_over.store(true, Relaxed);
            outcome
        })?;
        assert_eq!(longest_bytes.into_inner() > mtu as usize + 100, offloads == merging);
        // The link saw single segments, and the receiver took every one.
        let ports = router.stop()?.summary.ports;
        assert!(ports["right"].sent > 2_000_000 / u64::from(mtu), "{ports:?}");
        assert!(ports.values().all(|port| port.unintended_loss == 0), "{ports:?}");
        let errors = run_in(&network.right, "nstat -asz TcpInCsumErrors IpInHdrErrors")?;
        assert!(errors.lines().skip(1).all(|line| line.split_whitespace().nth(1) == Some("0")), "{errors}");
    }
    Ok(())
}
