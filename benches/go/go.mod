module ebbpool-bench

go 1.22
