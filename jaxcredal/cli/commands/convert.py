"""Write a network in another format, which the output's suffix names.

.json keeps everything. .bif, .net (Hugin), .xdsl (GeNIe) and .xmlbif hold precise networks. .uai is Crema's V-CREDAL,
which has no names. A further .gz zips the file.
"""

import argparse
import os
import warnings

import jaxcredal as jc

from ..loading import add_network_argument, load_network

SUMMARY = "write a network in another format"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_network_argument(parser)
    parser.add_argument("output", metavar="OUT", nargs="?", help="the file to write")
    parser.add_argument("-o", "--output", dest="named_output", metavar="OUT", help="another way to give OUT")
    parser.add_argument("--format", help="json, bif, net, xdsl, xmlbif or uai (default: by the suffix of OUT)")


def run(arguments: argparse.Namespace) -> int:
    outputs = [path for path in (arguments.output, arguments.named_output) if path is not None]
    if len(outputs) != 1:
        raise jc.FormatError("give one file to write: jaxcredal convert NET OUT")
    (output,) = outputs
    for source in filter(None, (arguments.network, arguments.upper)):
        if os.path.exists(source) and os.path.exists(output) and os.path.samefile(source, output):
            raise jc.FormatError(f"{output} is the file being read, whose comments and layout would be lost")
    network = load_network(arguments)
    network.save(output, format=arguments.format)
    _warn_of_losses(network, output, arguments.format)
    return 0


def _warn_of_losses(network: "jc.CredalNetwork", output: str, format: str | None) -> None:
    from ...formats.writing import format_of  # It imports NumPy, which `--help` must not wait for.

    kind, losses = format_of(output, format), []
    if kind != "json" and any(network.variable(name).decision for name in network.variables):
        losses.append("decision nodes became ordinary variables")
    lists = (network.variables, *map(network.states, network.variables))
    if kind == "uai" and any(name != str(place) for names in lists for place, name in enumerate(names)):
        losses.append("variables and states are now numbered from 0, in their order")
    if losses:
        warnings.warn(f"in {output}, {'; '.join(losses)}; .json keeps everything", jc.CredalWarning, stacklevel=1)
