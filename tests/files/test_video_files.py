"""What a video file keeps, and which sound files are taken. PyAV reads the outputs back."""

import errno
import io
import re
import struct
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest

from torchgsr._files import outputs
from torchgsr._files.video import writing
from torchgsr._files.video.copying import TrackCopy

HDR = (
    "log-level=none:max-cll=1000,400:"
    "master-display=G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,1)"
)


def make(name, codec="libx264", layout="yuv420p", size=(32, 48), count=6, **more):
    """Each frame is brighter than the one before. `edit` gets the container before any frame."""
    start, options = more.get("start", 0), more.get("options")
    with av.open(name, "w", options=more.get("flags")) as file:
        video = file.add_stream(codec, 25, options, width=size[1], height=size[0], pix_fmt=layout)
        tracks = [file.add_stream(one, 48000, layout="mono") for one in more.get("sound", ())]
        more.get("edit", id)(file)
        for number in range(count):
            pixels = np.uint8(np.indices((*size, 4)).sum(0) + 2 * number)
            frame = av.VideoFrame.from_ndarray(pixels, "rgba")
            frame.pts, frame.time_base = start + number, Fraction(1, 25)
            file.mux(video.encode(frame))
        file.mux(video.encode())
        for track in tracks:
            ramp = np.arange(1920 * count).astype("i2")[None]
            sound = av.AudioFrame.from_ndarray(ramp, "s16", "mono")
            sound.sample_rate, sound.pts = 48000, 1920 * (start + more.get("late", 0))
            file.mux(track.encode(sound) + track.encode())
    return Path(name)


def decoded(name, **which):
    with av.open(name) as file:
        return list(file.decode(**(which or {"video": 0})))


def shown(name, layout="rgb24"):
    return np.int16([frame.to_ndarray(format=layout) for frame in decoded(name)])


@pytest.fixture
def copy(run):
    return lambda names, status=0: run(f"denoise {names} --sigma 0", status)


def add_everything(file):
    times = {"time_base": Fraction(1, 25), "start": 0, "end": 3}
    file.set_chapters([{"id": 1, "metadata": {"title": "Départ"}} | times])
    file.metadata.update({"title": "A walk", "com.apple.quicktime.make": "Acme"})
    file.streams.video[0].codec_context.sample_aspect_ratio = Fraction(4, 3)
    file.streams.audio[1].metadata["language"] = "fra"
    file.streams.audio[1].disposition = av.stream.Disposition.default.value


@pytest.mark.parametrize("name", ["b.mp4", "b.mkv"])
def test_chapters_tags_flags_and_the_pixel_shape_are_kept(copy, name):
    make("a.mkv", sound=["aac", "aac"], edit=add_everything)
    assert "warning" not in copy(f"a.mkv -o {name}")
    with av.open(name) as file:
        tags = {key.lower(): value for key, value in file.metadata.items()}
        assert (tags["title"], tags["com.apple.quicktime.make"]) == ("A walk", "Acme")
        assert [one["metadata"]["title"] for one in file.chapters()] == ["Départ"]
        assert file.streams.video[0].sample_aspect_ratio == Fraction(4, 3)
        assert [one.disposition.value for one in file.streams.audio] == [0, 1]
        assert file.streams.audio[1].language == "fra"


def test_what_the_container_cannot_hold_is_named(copy):
    def edit(file):
        add_everything(file)
        file.add_attachment("font.ttf", "font/ttf", b"glyphs")

    make("a.mkv", sound=["mp2", "pcm_s16le"], edit=edit, late=5)
    printed = copy("a.mkv -o b.avi")
    for lost in "chapters", "quicktime.make", "language of audio track 2", "attachment", "sync":
        assert lost in printed
    assert "warning" not in copy("a.mkv -o b.mkv")
    with av.open("b.mkv") as file:
        assert file.streams.attachments[0].data == b"glyphs"
    assert "write .mkv" in copy("a.mkv -o b.webm", 1)


@pytest.mark.parametrize("order", ["tff", "bff"])
def test_interlacing_is_kept_or_named(copy, order):
    make("a.ts", options={"x264-params": f"{order}=1"})
    assert "warning" not in copy("a.ts -o b.mp4")
    with av.open("a.ts") as old, av.open("b.mp4") as new:
        assert all(frame.interlaced_frame for frame in new.decode(video=0))
        fields = [one.streams.video[0].codec_context.field_order for one in (old, new)]
    assert fields[0] == fields[1]
    make("a.mts", "mpeg2video", size=(34, 48), options={"flags": "+ildct"})
    printed = copy("a.mts -o c.mp4")
    assert decoded("c.mp4")[0].interlaced_frame or "interlacing" in printed


def test_hdr_data_is_kept_or_named(copy):
    make("a.mp4", "libx265", "yuv420p10le", (64, 64), 2, options={"x265-params": HDR})
    assert "warning" not in copy("a.mp4 -o b.mp4")
    old, new = (decoded(name)[0].side_data for name in ("a.mp4", "b.mp4"))
    for kind in "CONTENT_LIGHT_LEVEL", "MASTERING_DISPLAY_METADATA":
        assert bytes(old[kind]) == bytes(new[kind])
    assert "HDR light levels; the HDR mastering data" in copy("a.mp4 -o b.avi")


def chroma_siting(name):
    """As the filter `showinfo` sees it on the first frame."""
    frame, graph = decoded(name)[0], av.filter.Graph()
    source = graph.add_buffer(None, frame.width, frame.height, frame.format, None, frame.time_base)
    graph.link_nodes(source, graph.add("showinfo"), graph.add("buffersink")).configure()
    av.logging.set_level(av.logging.INFO)
    with av.logging.Capture() as lines:
        graph.push(frame)
        graph.pull()
    av.logging.set_level(None)
    return re.search(r" cl:(\w+)", "".join(text for *_, text in lines))[1]


@pytest.mark.parametrize("siting", ["center", "topleft"])
def test_the_siting_of_chroma_is_kept_or_named(copy, siting):
    make("a.mp4", options={"chroma_sample_location": siting})
    for name in "b.mp4", "b.mkv":
        assert "warning" not in copy(f"a.mp4 -o {name}")
        assert chroma_siting(name) == siting
    assert "siting of its chroma" in copy("a.mp4 -o b.avi")


def test_a_crop_in_the_container_is_named(copy):
    content = bytearray(make("a.mov").read_bytes())
    aperture = struct.pack(">I4s8i", 40, b"clap", 40, 1, 24, 1, 0, 1, 0, 1)
    place = content.rindex(b"avcC") - 4
    for parent in b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd", b"avc1":
        start = content.rindex(parent, 0, place) - 4
        struct.pack_into(">I", content, start, struct.unpack_from(">I", content, start)[0] + 40)
    Path("a.mov").write_bytes(content[:place] + aperture + content[place:])
    assert "loses the crop" in copy("a.mov -o b.mov")


@pytest.mark.parametrize(
    ("name", "codec", "layout", "target"),
    [
        ("a.avi", "rawvideo", "gray", "b.mkv"),
        ("a.avi", "rawvideo", "bgr24", "b.avi"),
        ("a.avi", "mjpeg", "yuvj422p", "b.avi"),
        ("a.avi", "ffv1", "yuv411p", "b.mp4"),
        ("a.mov", "qtrle", "argb", "b.mov"),
    ],
)
def test_a_lossless_copy_shows_the_same(copy, name, codec, layout, target):
    make(name, codec, layout)
    warned = re.findall("warning: (.*)", copy(f"{name} -o {target} --lossless"))
    # JPEG's chroma is centred, which AVI cannot state.
    assert warned == ["a.avi: b.avi loses the siting of its chroma samples"] * (codec == "mjpeg")
    assert np.array_equal(shown(name, "rgba"), shown(target, "rgba"))


def test_vp9_keeps_its_alpha(copy):
    def alpha(name):
        with av.open(name) as file:
            decoder = av.CodecContext.create("libvpx-vp9", "r")
            return decoder.decode(next(file.demux(video=0)))[0].to_ndarray(format="rgba")[..., 3]

    make("a.webm", "libvpx-vp9", "yuva420p", count=2)
    copy("a.webm -o b.webm --lossless")
    assert np.ptp(alpha("a.webm")) > 50 and np.array_equal(alpha("a.webm"), alpha("b.webm"))


@pytest.mark.parametrize(
    ("name", "options", "target"),
    [
        ("a.avi", {"options": {"bf": "2", "b_strategy": "0"}}, "b.mp4"),
        ("a.avi", {"codec": "mpeg4", "options": {"bf": "2"}}, "b.mkv"),
        ("a.webm", {"codec": "libvpx", "size": (33, 47)}, "b.mp4"),
        ("a.webm", {"codec": "libvpx", "size": (33, 47)}, "b.mov"),
        ("a.ts", {"start": 50, "sound": ["mp2"]}, "b.avi"),
        ("a.h264", {}, "b.mp4"),
        ("a.flv", {"codec": "flv"}, "b.mkv"),
        ("a.mxf", {"codec": "mpeg2video"}, "b.mkv"),
    ],
)
def test_frames_come_out_in_order_and_on_time(copy, name, options, target):
    make(name, **options)
    assert "warning" not in copy(f"{name} -o {target}")
    assert [frame.time for frame in decoded(target)] == pytest.approx(np.arange(6) / 25)
    assert shown(target).mean((1, 2, 3)) == pytest.approx(shown(name).mean((1, 2, 3)), abs=1)


def test_an_edit_list_is_followed(copy):
    content = bytearray(make("a.mp4", count=50, options={"g": "10"}, sound=["aac"]).read_bytes())
    place = 0
    for ticks in 12800, 48000:  # Each track shows 0.4 s, from 0.6 s on.
        place = content.index(b"elst", place + 4)
        struct.pack_into(">II", content, place + 12, 400, int(0.6 * ticks))
    Path("a.mp4").write_bytes(content)
    assert "warning" not in copy("a.mp4 -o b.mp4 --lossless")
    assert len(shown("b.mp4")) == 10 and np.array_equal(shown("a.mp4"), shown("b.mp4"))
    old, new = (decoded(name, audio=0) for name in ("a.mp4", "b.mp4"))
    assert [one.time for one in new] == pytest.approx([one.time for one in old], abs=1e-3)


def test_recordings_may_be_joined_or_begin_anywhere(copy):
    content = make("a.ts", count=20, options={"g": "10"}, sound=["mp2"]).read_bytes()
    Path("joined.dat").write_bytes(2 * content)
    assert "warning" not in copy("joined.dat -o b.mp4")
    assert np.diff([frame.time for frame in decoded("b.mp4")]) == pytest.approx([0.04] * 39)
    Path("late.ts").write_bytes(content[: 3 * 188] + content[12 * 188 :])
    copy("late.ts -o out/")
    assert len(decoded("out/late.mkv")) == 10


def test_a_discs_sound_keeps_every_sample(copy):
    make("a.m2ts", sound=["pcm_bluray"])
    assert "warning" not in copy("a.m2ts -o b.mkv")
    samples = np.hstack([one.to_ndarray() for one in decoded("b.mkv", audio=0)])
    assert np.array_equal(samples[0], np.arange(1920 * 6))


def test_an_old_tag_becomes_utf_8(copy):
    path = make("a.avi", "ffv1", edit=lambda file: file.metadata.update(title="caf#"))
    path.write_bytes(path.read_bytes().replace(b"caf#", b"caf\xe9"))
    copy("a.avi -o b.mkv")
    with av.open("b.mkv") as file:
        assert file.metadata["title"] == "café"


@pytest.mark.parametrize(
    ("name", "codec"), [("a.avi", "mpeg4"), ("a.webm", "libvpx"), ("a.mxf", "mpeg2video")]
)
def test_missing_frames_are_an_error(copy, name, codec):
    content = make(name, codec, count=40, options={"g": "1"}).read_bytes()
    start, stop = len(content) * 6 // 10, len(content) * 7 // 10
    for damaged in (
        content[: len(content) * 8 // 10],
        content[:start].ljust(stop, b"\0") + content[stop:],
    ):
        Path(name).write_bytes(damaged)
        assert "truncated or damaged" in copy(f"{name} -o b.mkv", 1)


def test_pcm_with_no_layout_goes_into_mp4_and_mov_gets_its_history(copy):
    make("a.avi", "ffv1", sound=["pcm_s16le"], edit=lambda file: file.metadata.update(comment="Hi"))
    for name in "b.mp4", "b.mov":
        assert "warning" not in copy(f"a.avi -o {name}")
        assert b"torchgsr 0" in Path(name).read_bytes()


def test_a_last_frame_that_is_held_stays_so(copy):
    with av.open(make("a.mp4", options={"bf": "0"})) as old, av.open("held.mp4", "w") as new:
        video = new.add_stream_from_template(old.streams.video[0])
        packets = [packet for packet in old.demux() if packet.size]
        packets[-1].duration *= 50
        for packet in packets:
            packet.stream = video
            new.mux(packet)
    assert "warning" not in copy("held.mp4 -o b.mp4")
    with av.open("b.mp4") as file:
        assert file.duration == 2_200_000


def test_short_packets_of_sound_may_share_a_time():
    """As TrueHD's do, on Matroska's clock of milliseconds."""
    with av.open(io.BytesIO(), "w", "matroska") as file:
        source = file.add_stream("pcm_s16le", 48000)
        source.time_base = Fraction(1, 1000)
        track, times = TrackCopy(file, source, Fraction(0), 0), [n * 5 // 6 for n in range(60)]
        packets = [av.Packet(b"ab") for _ in times]
        for packet, time in zip(packets, times, strict=True):
            packet.pts, packet.time_base = time, source.time_base
        assert [track.packets_for(packet)[0].pts for packet in packets] == times


def test_a_failure_to_write_is_one_line_that_names_the_output(copy, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    make("a.mp4")
    with monkeypatch.context() as patch:
        patch.setattr(outputs._FileWithoutDescriptor, "write", full, raising=False)
        assert copy("a.mp4 -o b.avi", 1).splitlines()[-1:] == [
            "torchgsr: error: a.mp4: No space left on device: b.avi"
        ]
    mux = writing.Writer._mux_frames

    def failing(writer, packets):
        if writer._count > 1:
            raise av.InvalidDataError(1, "Invalid data")
        mux(writer, packets)

    monkeypatch.setattr(writing.Writer, "_mux_frames", failing)
    printed = copy("a.mp4 -o b.mp4", 1)
    assert "cannot write b.mp4" in printed and "damaged" not in printed
    assert [path.name for path in Path().iterdir()] == ["a.mp4"]
