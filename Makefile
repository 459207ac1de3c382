PYTHON ?= python3
PRESET ?= quick
SOURCE ?= sample
BIN := .venv/bin
# GPU=1 also installs TensorFlow's CUDA libraries, on Linux.
WITH_GPU := $(filter-out 0,$(GPU))
EXTRAS := cluster,test
EXTRAS_WITH_GPU := $(EXTRAS),gpu
INSTALLED := .venv/.installed$(if $(WITH_GPU),-gpu)

.PHONY: demo test lab lint figures notebooks results

demo: $(INSTALLED)  ## a synthetic glacier's bed in seconds, then the paper's experiment; neither downloads data
	$(BIN)/icelib example --out runs/example
	$(BIN)/icelib osse --preset $(PRESET) --out runs/osse-published-$(PRESET)

$(INSTALLED): pyproject.toml
	@command -v $(PYTHON) >/dev/null || { echo "There is no $(PYTHON). Name one, as in: make PYTHON=python3.12"; exit 1; }
	@$(PYTHON) .ci/check_platform.py $(WITH_GPU)
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[$(if $(WITH_GPU),$(EXTRAS_WITH_GPU),$(EXTRAS))]"
	touch $@

test: $(INSTALLED)  ## two workers fill two cores, so linear algebra gets one thread in each
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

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

# The runs behind docs/results.md. They need the tables that docs/data.md describes, under ICELIB_DATA.
TABLE ?= $(ICELIB_DATA)/thwaites_itslive_flowline.csv
BENCHMARKS := real-beds unseen twins ablation paper-cnn limit
EXPERIMENTS := osse-published-full osse-published-quick osse-blind-quick osse-altimetry-quick
RESULTS := $(BENCHMARKS) itslive-2016 itslive-2020 haynes thwaites-sample-quick itslive-paper $(EXPERIMENTS)

NO_OBSERVATIONS := grep -v -e flowline.csv -e summary.csv

results: $(RESULTS:%=runs/%/.done)
	for run in $(RESULTS); do mkdir -p data/results/$$run && cp $$(ls runs/$$run/*.json runs/$$run/*.csv | $(NO_OBSERVATIONS)) data/results/$$run || exit; done
	cp runs/osse-published-full/network.npz data/published_network.npz
	cp runs/real-beds/headline.png docs/radar.png
	$(BIN)/icelib results $(addprefix data/results/,$(RESULTS)) --out docs/results.md

$(BENCHMARKS:%=runs/%/.done): runs/%/.done: | $(INSTALLED)
	$(BIN)/python benchmarks/$(subst -,_,$*).py --out $(@D) && touch $@

$(EXPERIMENTS:%=runs/%/.done): runs/osse-%/.done: | $(INSTALLED)
	$(BIN)/icelib osse --protocol $(subst -, --preset ,$*) --out $(@D) && touch $@

runs/itslive-%/.done: | $(INSTALLED)
	$(BIN)/icelib calibrate "$(TABLE)" --firn 20 --holdout $(subst paper,2020 --path paper,$*) --out $(@D) && touch $@

runs/haynes/.done: | $(INSTALLED)
	$(BIN)/icelib calibrate "$(ICELIB_DATA)/glaciers/tables/haynes.csv" --holdout 2013 --out $(@D) && touch $@

runs/thwaites-sample-quick/.done: | $(INSTALLED)
	$(BIN)/icelib thwaites --out $(@D) && touch $@
