"""Set stored studies beside the paper's figures: python -m benchmarks.paper_page STUDIES PAGE.md"""

import sys

from benchmarks.paper_page.page import write_results

if __name__ == "__main__":
    write_results(*sys.argv[1:])
