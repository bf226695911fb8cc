! Passes arrays of growing length round a ring, sums them, scatters one with a matched receive, and
! puts one into a window.
program ring
  use mpi_f08
  implicit none
  integer, parameter :: longest = 4**9
  integer, allocatable, asynchronous :: sent(:), received(:)
  integer :: rank, ranks, left, right, n, i
  type(MPI_Request) :: request
  type(MPI_Status) :: status
  type(MPI_Win) :: window
  type(MPI_Message) :: message
  type(MPI_Datatype) :: alternate

  call MPI_Init()
  call MPI_Comm_rank(MPI_COMM_WORLD, rank)
  call MPI_Comm_size(MPI_COMM_WORLD, ranks)
  left = modulo(rank - 1, ranks)
  right = modulo(rank + 1, ranks)
  allocate (sent(longest), received(longest))
  sent = [(i + rank, i=1, longest)]

  n = 1
  do while (n <= longest)
    call MPI_Irecv(received, n, MPI_INTEGER, MPI_ANY_SOURCE, n, MPI_COMM_WORLD, request)
    call MPI_Ssend(sent, n, MPI_INTEGER, right, n, MPI_COMM_WORLD)
    call MPI_Wait(request, status)
    if (status%MPI_SOURCE /= left .or. any(received(:n) /= sent(:n) - rank + left)) error stop 'ring'
    call MPI_Allreduce(sent, received, n, MPI_INTEGER, MPI_SUM, MPI_COMM_WORLD)
    if (any(received(:n) /= (sent(:n) - rank)*ranks + ranks*(ranks - 1)/2)) error stop 'sum'
    n = n*4
  end do

  call MPI_Type_vector(4, 1, 2, MPI_INTEGER, alternate)
  call MPI_Type_commit(alternate)
  call MPI_Isend(sent, 4, MPI_INTEGER, right, 0, MPI_COMM_WORLD, request)
  call MPI_Mprobe(left, 0, MPI_COMM_WORLD, message, status)
  call MPI_Mrecv(received, 1, alternate, message, status)
  call MPI_Wait(request, status)
  if (any(received(1:7:2) /= sent(:4) - rank + left)) error stop 'matched'

  call MPI_Win_create(received, 4_MPI_ADDRESS_KIND*longest, 4, MPI_INFO_NULL, MPI_COMM_WORLD, window)
  call MPI_Win_fence(0, window)
  call MPI_Put(sent, longest, MPI_INTEGER, right, 0_MPI_ADDRESS_KIND, longest, MPI_INTEGER, window)
  call MPI_Win_fence(0, window)
  if (any(received /= sent - rank + left)) error stop 'window'
  call MPI_Win_free(window)
  call MPI_Finalize()
end program ring
