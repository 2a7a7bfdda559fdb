"""Watch the paper's model learn the Figure 7 schedule, and compare its error with the paper's."""

import warnings
from pathlib import Path

import cyclopts

import meetcuda
from meetcuda.backends.cuda import why_no_gpu
from meetcuda.cli.display import print_table, progress_bar
from meetcuda.figures.style import check_figure_path, save_figure

# Yamada and Chao, Figure 7A: the RMSE of each block's last trial, from one network.
PAPER = (0.0935, 0.0751, 0.1209, 0.0808)


def main(
    *,
    out: Path = Path("meet.png"),
    seeds: str = "0-9",
    backend: str = "auto",
    overwrite: bool = False,
) -> None:
    """Four blocks of 100 trials, under the gated Hebbian rule.

    Args:
        out: The figure to write.
        seeds: One network is trained for each.
        backend: "auto" takes the quicker of "cpu" and "cuda".
        overwrite: Replace the figure if it exists.
    """
    check_figure_path(out, overwrite)
    warnings.filterwarnings("ignore", "running on the CPU")  # the reason is printed below
    with progress_bar() as progress:
        result = meetcuda.run("fig7", seeds=seeds, backend=backend, progress=progress)

    # This is the measure that the paper's numbers fit; see docs/scorecard.md.
    rmse = result.paper_rmse.mean("seed")
    last, last_ten = (meetcuda.end_of_block(rmse, last=count).values for count in (1, 10))
    rows = zip(range(1, 5), PAPER, last, last_ten, strict=True)
    mean = ("mean", sum(PAPER) / 4, last.mean(), last_ten.mean())
    print(f"End-of-block paper_rmse, seeds {seeds}, on the backend {result.attrs['backend']}")
    print_table(("block", "paper, last trial", "last trial", "last 10 trials"), [*rows, mean])
    save_figure(meetcuda.plot(result), out)
    print(f"Wrote {out}.")
    if result.attrs["backend"].startswith("cpu") and (reason := why_no_gpu(backend)):
        print(f"This ran on the CPU, because {reason}.")


if __name__ == "__main__":
    try:
        cyclopts.run(main)
    except meetcuda.MeetcudaError as error:
        raise SystemExit(f"error: {error}") from None
