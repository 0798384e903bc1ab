RoostBench.main(RoostBench.Topic.ZeroCopySoak, System.argv())
