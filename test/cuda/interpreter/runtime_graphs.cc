// The runtime's calls for graphs, of which it knows only chains of kernels.
#include "test/cuda/interpreter/functions.h"

using namespace ptx;

namespace {

using Chain = std::vector<std::pair<cudaGraphNode_t, KernelCall>>;

// Graphs, and their executable copies.
std::map<const void*, Chain> chains;

Chain& chainOf(const void* handle) {
  refuseUnless(chains.contains(handle));
  return chains.at(handle);
}

KernelCall callOf(const cudaKernelNodeParams* node) {
  return prepareCall(node->func, node->gridDim, node->blockDim, node->kernelParams, node->sharedMemBytes);
}

}  // namespace

cudaError_t cudaGraphCreate(cudaGraph_t* graph, unsigned /*flags*/) {
  return call([&](Device& /*device*/) { chains[*graph = newHandle<cudaGraph_t>()] = {}; });
}

cudaError_t cudaGraphAddKernelNode(cudaGraphNode_t* node, cudaGraph_t graph, const cudaGraphNode_t* dependencies,
                                   std::size_t count, const cudaKernelNodeParams* parameters) {
  return call([&](Device& /*device*/) {
    Chain& chain = chainOf(graph);
    require(chain.empty() ? count == 0 : count == 1 && *dependencies == chain.back().first, "a graph that is no chain");
    chain.emplace_back(*node = newHandle<cudaGraphNode_t>(), callOf(parameters));
  });
}

cudaError_t cudaGraphInstantiate(cudaGraphExec_t* executable, cudaGraph_t graph, unsigned long long /*flags*/) {
  return call([&](Device& /*device*/) {
    trace("instantiate");
    chains[*executable = newHandle<cudaGraphExec_t>()] = chainOf(graph);
  });
}

// Launches that are already queued keep what they had.
cudaError_t cudaGraphExecKernelNodeSetParams(cudaGraphExec_t executable, cudaGraphNode_t node,
                                             const cudaKernelNodeParams* parameters) {
  return call([&](Device& /*device*/) {
    Chain& chain = chainOf(executable);
    const auto found = std::ranges::find(chain, node, &Chain::value_type::first);
    refuseUnless(found != chain.end());
    found->second = callOf(parameters);
    trace("update " + found->second.name);
  });
}

cudaError_t cudaGraphLaunch(cudaGraphExec_t executable, cudaStream_t stream) {
  return call([&](Device& device) {
    trace("graph " + std::to_string(chainOf(executable).size()));
    for (const auto& [node, kernel] : chainOf(executable)) device.enqueue(stream, kernel.run);
  });
}

cudaError_t cudaGraphDestroy(cudaGraph_t graph) {
  return call([&](Device& /*device*/) { refuseUnless(chains.erase(graph) == 1); });
}

cudaError_t cudaGraphExecDestroy(cudaGraphExec_t executable) {
  return call([&](Device& /*device*/) { refuseUnless(chains.erase(executable) == 1); });
}
