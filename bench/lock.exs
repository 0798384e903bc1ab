RoostBench.main(RoostBench.Topic.Lock, System.argv())
