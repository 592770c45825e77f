#include "cuda/launches.h"

#include <algorithm>
#include <list>
#include <utility>

namespace lowbit::cuda {
namespace {

using Launches = std::vector<Launch>;

// Fewer launches cost less than comparing and updating a graph.
constexpr std::size_t kShortestGraph = 6;
constexpr std::size_t kKeptGraphs = 16;

class NodeParameters {
 public:
  explicit NodeParameters(const Launch& launch) {
    for (const std::size_t offset : launch.offsets)
      pointers_.push_back(const_cast<std::uint8_t*>(&launch.arguments[offset]));
    node_ = {const_cast<void*>(launch.kernel), launch.blocks, launch.threads, launch.sharedBytes, pointers_.data()};
  }

  const cudaKernelNodeParams* get() const { return &node_; }

 private:
  std::vector<void*> pointers_;
  cudaKernelNodeParams node_;
};

void launchEach(const Launches& launches) {
  for (const Launch& launch : launches) {
    check(cudaLaunchKernel(launch.kernel, launch.blocks, launch.threads, NodeParameters(launch).get()->kernelParams,
                           launch.sharedBytes, sharedStream()),
          "launching a kernel");
  }
}

// The runs of one sequence of kernels.
class Chain {
 public:
  bool fits(const Launches& launches) const {
    return std::ranges::equal(launches, last_, {}, &Launch::kernel, &Launch::kernel);
  }

  void run(Launches launches) {
    std::size_t repeated = 0;
    for (std::size_t i = 0; i < last_.size(); i++) repeated += launches[i] == last_[i] ? 1 : 0;
    last_ = std::move(launches);
    // Updating a node costs about as much as a launch.
    if (2 * repeated < last_.size()) return launchEach(last_);
    if (!executable_) instantiate();
    for (std::size_t i = 0; i < last_.size(); i++) {
      if (held_[i] == last_[i]) continue;
      check(cudaGraphExecKernelNodeSetParams(executable_.get(), nodes_[i], NodeParameters(last_[i]).get()),
            "updating a graph");
      held_[i] = last_[i];
    }
    check(cudaGraphLaunch(executable_.get(), sharedStream()), "launching a graph");
  }

 private:
  void instantiate() {
    cudaGraph_t graph = nullptr;
    check(cudaGraphCreate(&graph, 0), "making a graph");
    graph_.reset(graph);
    held_ = last_;
    nodes_.resize(held_.size());
    for (std::size_t i = 0; i < held_.size(); i++) {
      check(cudaGraphAddKernelNode(&nodes_[i], graph, i > 0 ? &nodes_[i - 1] : nullptr, i > 0 ? 1 : 0,
                                   NodeParameters(held_[i]).get()),
            "making a graph");
    }
    cudaGraphExec_t executable = nullptr;
    check(cudaGraphInstantiate(&executable, graph, 0), "making a graph");
    executable_.reset(executable);
  }

  Launches last_;
  Launches held_;
  std::vector<cudaGraphNode_t> nodes_;
  // It owns the nodes.
  std::unique_ptr<CUgraph_st, Releaser<cudaGraphDestroy>> graph_;
  std::unique_ptr<CUgraphExec_st, Releaser<cudaGraphExecDestroy>> executable_;
};

thread_local Launches queued;
// The one used last comes first.
thread_local std::list<Chain> chains;

void submit(Launches launches) {
  if (launches.size() < kShortestGraph) return launchEach(launches);
  const auto found = std::ranges::find_if(chains, [&](const Chain& chain) { return chain.fits(launches); });
  if (found == chains.end()) {
    chains.emplace_front();
  } else {
    chains.splice(chains.begin(), chains, found);
  }
  if (chains.size() > kKeptGraphs) chains.pop_back();
  chains.front().run(std::move(launches));
}

}  // namespace

void queueLaunch(Launch launch) { queued.push_back(std::move(launch)); }

void dropLaunches() { queued.clear(); }

cudaStream_t inTurn() {
  submit(std::exchange(queued, {}));
  return sharedStream();
}

void waitForDevice() { check(cudaStreamSynchronize(inTurn()), "running its kernels"); }

void copyInTurn(void* to, const void* from, Index bytes) {
  if (bytes > 0) check(cudaMemcpyAsync(to, from, bytes, cudaMemcpyDefault, inTurn()), "copying");
}

}  // namespace lowbit::cuda
