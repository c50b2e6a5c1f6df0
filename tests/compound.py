"""Write an OLE compound file, after Microsoft's [MS-CFB], with no mini streams in use."""

import struct

END, FREE, SECTOR, CUTOFF = 0xFFFFFFFE, 0xFFFFFFFF, 512, 4096


def write(path, tree):
    """`tree` holds dicts and bytes. Streams are padded to the size that needs no mini sectors."""
    body, table, entries = bytearray(), [], []

    def chain(content):
        first, count = len(table), -(-len(content) // SECTOR)
        body.extend(content.ljust(count * SECTOR, b"\0"))
        table.extend([*range(first + 1, first + count), END])
        return first

    def enter(name, node, kind):
        number, child, start, size = len(entries), FREE, END, 0
        entries.append(entry := {"name": name, "kind": kind, "right": FREE})
        if isinstance(node, dict):
            for key in sorted(node, key=lambda key: (len(key), key.upper()), reverse=True):
                added = enter(key, node[key], 1 if isinstance(node[key], dict) else 2)
                entries[added]["right"], child = child, added
        else:
            start, size = chain(node.ljust(CUTOFF, b"\0")), max(CUTOFF, len(node))
        entry.update(child=child, start=start, size=size)
        return number

    enter("Root Entry", tree, 5)
    listing = b"".join(
        struct.pack(
            "<64sHBBIII36xIQ",
            e["name"].encode("utf-16-le"),
            2 * len(e["name"]) + 2,
            *(e["kind"], 1, FREE, e["right"], e["child"], e["start"], e["size"]),
        )
        for e in entries
    )
    directory, count = chain(listing), len(table) // 127 + 1
    places = [*range(len(table), len(table) + count), *[FREE] * (109 - count)]
    table += [0xFFFFFFFD] * count + [FREE] * (127 * count - len(table))
    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack(
        "<16x5H6x9I109I",
        62,
        3,
        0xFFFE,
        9,
        6,
        0,
        count,
        directory,
        0,
        CUTOFF,
        END,
        0,
        END,
        0,
        *places,
    )
    path.write_bytes(header + body + struct.pack(f"<{len(table)}I", *table))
