## make programs      install what is missing, and build
## make run           start a three-zone cluster in ./cluster (PORT=9000), and store a file in it
## make stop          stop that cluster
## make demo          kill a zone of a throw-away cluster, and read everything back

CLUSTER ?= ./cluster
STORECTL = $(BUILD)/bin/storectl

.PHONY: build-packages programs run stop demo
build-packages:
	@$(INSTALL_PACKAGES)

programs: build-packages
	@$(MAKE) $(PARALLEL) all

run: programs
	@deploy/run-cluster $(STORECTL) "$(CLUSTER)" $(if $(PORT),--port $(PORT))

stop:
	@$(STORECTL) dev down "$(CLUSTER)"

demo: programs
	@deploy/demo $(STORECTL)
