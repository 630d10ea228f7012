#!/bin/bash
# Run a command with a real two-node SLURM of its own:  with_slurm.sh COMMAND...
#
# Needs root, and Debian's slurmctld, slurmd, slurm-client, munge and iproute2. The cluster
# keeps its files in a temporary folder. It lives in a network namespace that has only loopback,
# since srun and MPI would listen on every interface, and in a process namespace, so that no
# daemon or job outlives this script, however it ends.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin

if (($$ != 1)) || [[ ! -v HPCMAP_TEST_SLURM ]]; then
    (($#)) || { echo "usage: $0 COMMAND..." >&2; exit 2; }
    ((EUID == 0)) || { echo "$0: slurmd needs root" >&2; exit 2; }
    for program in munged slurmctld slurmd sbatch ip; do
        command -v $program >/dev/null || { echo "$0: $program is not installed" >&2; exit 2; }
    done
    # Not in TMPDIR: the paths of sockets must be short, and slurm.conf cannot hold spaces.
    HPCMAP_TEST_SLURM=$(mktemp -d /tmp/hpcmap-slurm.XXXXXX)
    export HPCMAP_TEST_SLURM
    trap 'rm -rf "$HPCMAP_TEST_SLURM"' EXIT
    setpriv --pdeathsig KILL unshare --net --pid --mount-proc --kill-child bash "$0" "$@"
    exit
fi

folder=$HPCMAP_TEST_SLURM
chmod 755 "$folder"
mkdir "$folder"/{state,node1,node2}
unset "${!SLURM_@}" "${!SBATCH_@}"
export SLURM_CONF=$folder/slurm.conf

ip link set lo up
# The resolver offers no IPv4 address at all to a host whose only one is 127.0.0.1.
ip address add 127.0.0.2/8 dev lo

cat >"$SLURM_CONF" <<END
ClusterName=hpcmap
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmctldPort=16817
SlurmUser=root
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
# A requeued job waits until its old credential has expired.
AuthInfo=socket=$folder/munge.socket,cred_expire=10
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/%n
TmpFS=$folder/%n
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/%n.pid
SlurmctldLogFile=$folder/slurmctld.log
SlurmdLogFile=$folder/%n.log
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
DefMemPerCPU=1000
SchedulerParameters=batch_sched_delay=0,sched_interval=1
MinJobAge=3600
# The nodes claim enough for the templates' requests, whatever this machine has.
SlurmdParameters=config_overrides
NodeName=DEFAULT Sockets=2 CoresPerSocket=64 ThreadsPerCore=2 RealMemory=256000
NodeName=node1 NodeHostname=$(hostname -s) NodeAddr=127.0.0.1 Port=16818
NodeName=node2 NodeHostname=$(hostname -s) NodeAddr=127.0.0.1 Port=16819
PartitionName=main Nodes=ALL Default=YES State=UP
PartitionName=other Nodes=ALL State=UP
END

mungekey --create --keyfile="$folder/munge.key"
munged --key-file="$folder/munge.key" --socket="$folder/munge.socket" \
    --pid-file="$folder/munge.pid" --log-file="$folder/munge.log" --seed-file="$folder/munge.seed"
slurmctld
for node in node1 node2; do
    # MPICH names its shared memory after the job, and trips over what an earlier cluster left.
    unshare --mount sh -c "mount -t tmpfs shm /dev/shm && slurmd -N $node"
done

until [[ $(sinfo --noheader --partition=main --states=idle --responding --format=%D) == 2 ]]; do
    if ((SECONDS > 60)); then
        echo "$0: the nodes did not come up" >&2
        tail -n 20 "$folder"/*.log >&2
        exit 1
    fi
    sleep 0.2
done

# Not the last command, so that this shell stays as process 1 and reaps orphans.
"$@"
exit
