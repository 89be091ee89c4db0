//! RFC 3597 4: names in record data are compressed only in the types of RFC 1035.

use cluster_tests::dns::{encode, opaque};
use cluster_tests::{Action, Layout, PATIENCE, Query, Upstream, every_layout};

every_layout!(only_the_types_of_rfc_1035_are_compressed);

const NAME: &str = "svc.example";
const COMPRESSED: &[u8] = b"\x04host\xc0\x0c";
const WHOLE: &[u8] = b"\x04host\x03svc\x07example\x00";
const MX: u16 = 15;
/// Each type, with the bytes before its name and after it.
const TYPES: &[(u16, &[u8], &[u8])] = &[
    (MX, &[0; 2], b""),
    (17, b"", b"\0"),                       // RP
    (18, &[0; 2], b""),                     // AFSDB
    (21, &[0; 2], b""),                     // RT
    (23, b"", b""),                         // NSAP-PTR
    (24, &[0; 18], b"\xc0\x0c"),            // SIG
    (26, &[0; 3], b""),                     // PX
    (30, b"", b"\x40"),                     // NXT
    (33, &[0; 6], b""),                     // SRV
    (35, &[0; 7], b""),                     // NAPTR
    (36, &[0; 2], b""),                     // KX
    (39, b"", b""),                         // DNAME
    (46, &[0; 18], b"\xc0\x0c"),            // RRSIG
    (47, b"", b"\x00\x01\x40"),             // NSEC
    (64, &[0; 2], b""),                     // SVCB
    (65, &[0, 1], b"\0\x03\0\x02\x01\xbb"), // HTTPS
    (107, &[0; 2], b""),                    // LP
];

fn only_the_types_of_rfc_1035_are_compressed(layout: Layout) {
    let upstream = Upstream::scripted(|request| {
        let asked = u16::from(request.rtype());
        let (_, head, tail) = TYPES.iter().find(|(rtype, ..)| *rtype == asked).unwrap();
        let data = opaque(asked, [head, COMPRESSED, tail].concat());
        Action::raw(encode(&request.answer([request.record(60, data)])))
    });
    let site = layout.start(&upstream);
    for client in [site.udp(), site.udp(), site.tcp()] {
        for &(rtype, head, tail) in TYPES {
            client.send(&Query::new(NAME, rtype.into()).bytes());
            let reply = client.receive_within(PATIENCE).expect("a reply");
            let name = if rtype == MX { COMPRESSED } else { WHOLE };
            let data = [head, name, tail].concat();
            let end = [&(data.len() as u16).to_be_bytes(), &data[..]].concat();
            assert!(reply.ends_with(&end), "type {rtype}: {reply:02x?}");
        }
    }
}
