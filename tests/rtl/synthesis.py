"""Maps a block to a family's cells with Yosys, and places and routes it with nextpnr."""

import json
import pathlib
import shutil

from designs import ROOT, SOURCES
from products import product, run, yosys_reading

YOSYS_SHARE = pathlib.Path(shutil.which("yosys")).resolve().parents[1] / "share/yosys"

# Without -nowidelut, the ECP5's figures would mix 4-input LUTs with wider functions.
# Yosys 0.23 cannot map a memory with two ports to Cyclone IV's M9K, so those are set aside whole.
SCRIPTS = {
    "ice40": "synth_ice40",
    "ecp5": "synth_ecp5 -nowidelut",
    "ecp5-lutram": "synth_ecp5 -nowidelut -nobram",
    "cycloneiv": """
        synth_intel -family cycloneiv -top {top} -run :map_bram
        write_json coarse.json
        setattr -set submod "memories" t:$mem_v2
        submod
        select *_memories; write_verilog -noattr -selected memories.v; select -clear
        blackbox *_memories
        synth_intel -family cycloneiv -top {top} -run map_ffram:""",
}

# Yosys has no model of the ECP5's block RAM, so the netlist that is simulated keeps to LUT RAM.
CELL_MODELS = {
    "ice40": YOSYS_SHARE / "ice40/cells_sim.v",
    "ecp5-lutram": YOSYS_SHARE / "ecp5/cells_sim.v",
    "cycloneiv": ROOT / "tests/rtl/cycloneiv_cells.sv",
}

DEVICE = ["--hx8k", "--package", "ct256", "--pcf-allow-unconstrained"]
PLACEMENT = ["--freq", "100", "--timing-allow-fail", "--seed", "1"]


def sources_of(design):
    """Only the block's own, since any other file may change the names that steer the tools."""
    folder = next(source.parent for source in SOURCES if source.stem == design.top)
    shared = {"common", "crc"} if folder.name == "stripe" else {"common"}
    return [source for source in SOURCES if source.parent.name in {folder.name, *shared}]


def synthesise(design, family):
    """A folder with netlist.json, and the same as Verilog in *.v."""
    sources = sources_of(design)
    script = "\n".join([
        yosys_reading(design.top, design.parameters, [f"rtl/{source.relative_to(ROOT / 'rtl')}"
                                                      for source in sources]),
        f"rename -top {design.top}",
        SCRIPTS[family].format(top=design.top),
        "check -assert; write_json netlist.json",
        "splitnets; opt_clean -purge; write_verilog -noattr netlist.v",
    ])

    def make(folder):
        # Paths get into those names too, so they are the same in every checkout.
        (folder / "rtl").symlink_to(ROOT / "rtl")
        (folder / "script.ys").write_text(script)
        run("yosys", "-q", "-l", "yosys.log", "script.ys", cwd=folder)

    return product(f"netlists/{design}-{family}", sources, (script, run("yosys", "-V")), make)


def register_ports(module):
    """Puts a flip-flop on each port, so that the paths from and to the ports are timed too."""
    clock = module["ports"]["clk"]["bits"]
    net = max(bit for each in module["netnames"].values() for bit in each["bits"]
              if isinstance(bit, int))
    for name, port in module["ports"].items():
        for index, inner in enumerate(port["bits"] if name != "clk" else []):
            port["bits"][index] = net = net + 1
            d, q = (net, inner) if port["direction"] == "input" else (inner, net)
            module["cells"][f"{name}_register_{index}"] = {
                "type": "SB_DFF", "connections": {"C": clock, "D": [d], "Q": [q]},
                "port_directions": {"C": "input", "D": "input", "Q": "output"}}
        module["netnames"][name]["bits"] = port["bits"]


def place_and_route(design):
    """The block's own logic cells on an iCE40 HX8K, and its clock rate in MHz."""
    netlist = synthesise(design, "ice40") / "netlist.json"

    def make(folder):
        whole = json.loads(netlist.read_text())
        register_ports(whole["modules"][design.top])
        (folder / "registered.json").write_text(json.dumps(whole))
        run("nextpnr-ice40", *DEVICE, "--json", netlist, "--pack-only", "--report", "packed.json",
            cwd=folder)
        run("nextpnr-ice40", *DEVICE, *PLACEMENT, "--json", "registered.json", "--report",
            "routed.json", "--log", "nextpnr.log", cwd=folder)

    folder = product(f"routed/{design}", [netlist],
                     (DEVICE, PLACEMENT, run("nextpnr-ice40", "--version")), make)
    packed, routed = (json.loads((folder / name).read_text())
                      for name in ("packed.json", "routed.json"))
    (clock,) = routed["fmax"].values()
    return packed["utilization"]["ICESTORM_LC"]["used"], clock["achieved"]
