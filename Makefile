PYTHON ?= python3
PRESET ?= quick
SOURCE ?= sample
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: demo test lab lint figures notebooks results

demo: $(INSTALLED)  ## the synthetic experiment, with no download
	$(BIN)/icelib osse --preset $(PRESET) --out runs/osse-published-$(PRESET)

$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[cluster,test]"
	touch $@

test: $(INSTALLED)
	$(BIN)/python -m pytest

lab: $(INSTALLED)
	$(BIN)/jupyter lab --ServerApp.root_dir=. --FileContentsManager.preferred_dir=notebooks

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

figures: $(INSTALLED)  ## the paper's figures and tables
	$(BIN)/icelib figures --preset $(PRESET) --source $(SOURCE) --out figures

notebooks: $(INSTALLED)  ## refresh the committed .ipynb files
	PATH="$(CURDIR)/$(BIN):$$PATH" ICELIB_PRESET=quick ICELIB_QUIET=1 jupytext --sync --execute notebooks/*.py
	$(BIN)/python .ci/strip_notebooks.py notebooks/*.ipynb

# The runs behind docs/results.md. TABLE is the ITS_LIVE flowline that docs/data.md describes.
ITSLIVE := $(addprefix itslive-,paper flow_band force_balance surface_relief balanced)
RESULTS := osse-published-full osse-published-quick osse-blind-quick osse-altimetry-quick $(ITSLIVE) thwaites-sample-quick twins

results: $(INSTALLED)
	$(if $(TABLE),,$(error Give the ITS_LIVE flowline, as in: make results TABLE=thwaites_itslive_flowline.csv))
	$(BIN)/icelib osse --preset full --out runs/osse-published-full
	$(BIN)/icelib osse --paper-cnn --out runs/osse-published-quick
	for protocol in blind altimetry; do $(BIN)/icelib osse --protocol $$protocol --out runs/osse-$$protocol-quick || exit; done
	for run in $(ITSLIVE); do $(BIN)/icelib calibrate "$(TABLE)" --holdout 2020 --firn 20 --path $${run#itslive-} --out runs/$$run || exit; done
	$(BIN)/icelib thwaites --out runs/thwaites-sample-quick
	$(BIN)/python benchmarks/twins.py --out runs/twins
	for run in $(RESULTS); do mkdir -p data/results/$$run && cp runs/$$run/*.json runs/$$run/s*.csv data/results/$$run || exit; done
	cp runs/osse-published-full/network.npz data/published_network.npz
	$(BIN)/icelib results $(addprefix data/results/,$(RESULTS)) --out docs/results.md
